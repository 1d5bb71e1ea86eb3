"""`mask=`: motion inside, and one sharp frame outside."""

import pytest
import torch
from kornia.filters import box_blur
from torch.testing import assert_close

import torchdt as dt
from tests.support import METHODS, seeded, valley, water
from torchdt import metrics
from torchdt.ops.morphology import erode

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")
SIZE = 60, 80


def oval():
    rows, columns = torch.arange(SIZE[0]).unsqueeze(1), torch.arange(SIZE[1])
    return torch.hypot((rows - 34) / 20, (columns - 44) / 28) < 1


@pytest.mark.parametrize("method", sorted({"auto", *METHODS} - {"flow"}))
def test_every_method_moves_inside_and_shows_one_frame_outside(method, tmp_path):
    clip, mask = water(40, SIZE), oval()
    model = dt.fit(clip, method, mask=mask)
    video = model.sample(40, loop=True, generator=seeded())
    assert any((video[..., ~mask] == frame[..., ~mask]).all() for frame in clip)
    inside = erode(mask, 2)
    assert 0.6 < video[..., inside].diff(dim=0).std() / clip[..., inside].diff(dim=0).std() < 1.4
    assert 0.5 < metrics.seam(video) < 1.5
    dt.save(model, tmp_path / "m.safetensors")
    again = dt.load(tmp_path / "m.safetensors").sample(40, loop=True, generator=seeded())
    assert torch.equal(again, video)


def test_the_still_is_a_sharp_frame_and_no_flash():
    clip = box_blur(valley(30, SIZE), 5)
    clip[11], clip[20] = valley(30, SIZE)[11], 2 * valley(30, SIZE)[20]
    assert torch.equal(dt.fit(clip, mask=oval()).sample(1)[0, :, :10], clip[11, :, :10])


def test_the_edge_is_feathered_inside_and_a_soft_mask_scales_the_motion():
    clip, mask = torch.rand(12, 1, 200, 200), torch.zeros(200, 200)
    mask[:, 100:] = 1
    mask[100:] /= 2
    spread = dt.fit(clip, "ar", mask=mask).sample(30).std(0)[0] / clip.std()
    profile = spread[:90].mean(0)
    assert profile[99] < 1e-6 < profile[100] < 0.3 < profile[102] < 0.9 < profile[106]
    assert spread[110:, 110:].mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("options", [{"method": "ar"}, {"method": "quilt"}, {"layout": "free"}])
def test_nothing_from_around_the_mask_is_carried_into_it(options):
    clip = water(30, SIZE).where(oval(), torch.tensor([1.0, 0, 0]).view(3, 1, 1))
    video = dt.fit(clip, mask=oval(), **options).sample(20)[..., erode(oval(), 2)]
    assert (video[:, 0] < video[:, 2]).all()


def test_only_the_masks_box_is_fitted():
    assert dt.fit(water(30, SIZE), mask=oval()).source.frame_shape == (3, 39, 55)


def test_a_masked_model_is_steered_inside_scaled_batched_and_trained():
    clips = torch.stack([water(30, SIZE, seed) for seed in (0, 1)]).requires_grad_()
    model = dt.fit(clips, "ar", mask=oval())
    video = model.steered(drift=(1, 0), angle=20).sample(6, n=2)
    assert video.shape == (2, 2, 6, 3, *SIZE)
    assert not video[..., ~oval()].diff(dim=2).any()
    assert torch.autograd.grad(video.square().sum(), clips)[0].flatten(1).any(1).all()
    noise = torch.randn(model.noise_shape(4))
    assert_close(model[1].sample(4, noise=noise[1]), model.sample(4, noise=noise)[1])
    assert dt.fit(clips[0], "ar", mask=oval(), size=(30, 40)).sample(2).shape == (2, 3, 30, 40)
    trained = model.trainable()
    trained.sample(3).square().sum().backward()
    assert all(x.grad.any() for x in trained.parameters())


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (torch.ones(30, 80), r"frames' shape \(60, 80\)"),
        (torch.zeros(SIZE), "mask is empty"),
        (torch.full(SIZE, 255.0), r"in \[0, 1\]"),
        (torch.full(SIZE, torch.nan), "no NaN"),
        (torch.ones(SIZE, dtype=torch.uint8), "boolean or float"),
        ("mask.png", "boolean or float"),
    ],
)
def test_a_bad_mask_is_refused(mask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dt.fit(water(8, SIZE), mask=mask)


def test_a_scaled_model_is_steered_inside_its_mask_too():
    for clip, options in ((water(20, SIZE), {"method": "ar"}), (water(1, SIZE), {"flow": (1, 0)})):
        model = dt.fit(clip, mask=oval(), size=(90, 120), **options).steered(drift=(0, 1))
        assert not model.sample(5)[..., :12, :].diff(dim=0).any()
    with pytest.raises(ValueError, match="outside its mask"):
        model.steered(angle=30)


def test_what_a_mask_cannot_give_is_refused():
    thin = torch.zeros(SIZE, dtype=torch.bool)
    thin[20:24] = True
    with pytest.raises(ValueError, match="widen the mask"):
        dt.fit(water(9, SIZE), "ar", mask=thin)
    with pytest.raises(ValueError, match="cannot be `tileable`"):
        dt.fit(water(9, SIZE), mask=oval(), tileable=True)

import pytest
import torch
from kornia.augmentation import RandomHorizontalFlip, VideoSequential
from torch.testing import assert_close
from torchvision.transforms import v2
from torchvision.tv_tensors import BoundingBoxes, Image, Mask, Video

import torchdt as dt
from tests.support import sliding, water
from torchdt import metrics, transforms


def overlay(**options):
    return transforms.TextureOverlay(dt.ARTexture.fit(water(seed=3)), **options)


@pytest.mark.parametrize("make", [transforms.Resynthesis, overlay])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_composed_video_keeps_its_type_and_other_inputs_pass_through(make, dtype, batch):
    video = Video(v2.functional.to_dtype(water().expand(*batch, -1, -1, -1, -1), dtype, True))
    sample = {"video": video, "label": torch.tensor(3), "mask": Mask(torch.ones(20, 28))}
    crop = v2.CenterCrop(16)
    result = v2.Compose([crop, make(), v2.RandomHorizontalFlip(0)])(sample)
    assert type(result["video"]) is Video
    assert (result["video"].dtype, result["video"].shape) == (dtype, (*batch, 24, 3, 16, 16))
    assert not torch.equal(result["video"], crop(video))
    assert result["video"].float().mean() == pytest.approx(video.float().mean().item(), rel=0.15)
    assert result["label"] == 3
    assert result["mask"].all()


def test_resynthesis_keeps_the_motion_at_another_size_and_length():
    video = transforms.Resynthesis(frames=50, size=(40, 44))(sliding())
    assert (type(video), video.shape) == (torch.Tensor, (50, 1, 40, 44))
    assert metrics.drift(video)[0] > 0.5


@pytest.mark.parametrize("make", [transforms.Resynthesis, overlay])
def test_p_is_the_fraction_of_videos_that_change(make):
    transform, video = make(p=0.25), water(3, (8, 8))
    assert 5 < sum(not torch.equal(transform(video), video) for _ in range(60)) < 26


@pytest.mark.parametrize("method", ["ar", "spot"])
def test_mixup_mixes_means_and_contrasts_as_it_mixes_labels(method):
    texture, levels, gains = (
        sliding(48) - 0.5,
        torch.tensor([0.2, 0.5, 0.7]),
        torch.tensor([1, 0.2, 0.6]),
    )
    videos = Video(torch.stack([m + g * texture for m, g in zip(levels, gains, strict=True)]))
    mixup = v2.Compose([transforms.OTMixUp(alpha=5, num_classes=3, method=method)])
    mixed, labels = mixup(videos, torch.arange(3))
    assert type(mixed) is Video
    assert 0 < labels[1, 0] < 1
    assert_close(mixed.mean((1, 2, 3, 4)), labels @ levels, atol=0.02, rtol=0)
    assert_close(metrics.sharpness(mixed, texture + 0.5), labels @ gains, atol=0, rtol=0.1)


def test_overlay_follows_its_formulas_with_a_model_that_cannot_resize():
    light, video = dt.LDSTexture.fit(torch.full((6, 1, 4, 4), 0.8)), water()
    assert_close(transforms.TextureOverlay(light, 0.25)(video), 0.75 * video + 0.25 * 0.8)
    assert_close(transforms.TextureOverlay(light, 1, mode="screen")(video), 1 - (1 - video) * 0.2)


def test_an_overlay_is_cut_from_one_loop_until_its_model_changes(monkeypatch):
    transform, black = overlay(opacity=1), torch.zeros(3, 4, 3, 20, 28)
    first = transform(black)
    assert torch.pdist(first.flatten(1)).min() > 1
    assert metrics.motion(first[0], water(seed=3)) == pytest.approx(1, abs=0.2)
    with monkeypatch.context() as patch:
        patch.setattr(dt.ARTexture, "sample", None)
        assert not torch.equal(transform(black), first)
    transform.model.load_state_dict(dt.ARTexture.fit(water() / 9).state_dict())
    assert transform(black).mean() < 0.2 * first.mean()


def test_an_overlay_learns_its_opacity():
    white, black = dt.LDSTexture.fit(torch.ones(6, 1, 4, 4)), torch.zeros(2, 2, 3, 8, 8)
    transform = transforms.TextureOverlay(white, torch.nn.Parameter(torch.tensor(0.9)))
    optimiser = torch.optim.SGD(transform.parameters(), 0.4)
    for _ in range(8):
        optimiser.zero_grad()
        (transform(Video(black)) - 0.3).square().mean().backward()
        optimiser.step()
    assert transform.opacity.item() == pytest.approx(0.3, abs=1e-3)


def test_lbp_top_gives_a_video_of_codes_or_a_vector():
    video = water()
    codes = v2.Compose([transforms.LBPTopCodes()])(Video(video))
    assert type(codes) is Video
    assert torch.equal(codes[:, :3], dt.functional.lbp(video))
    features = transforms.LBPTopHistogram(mapping="uniform")(Video(video))
    assert (type(features), features.shape) == (torch.Tensor, (3 * 3 * 59,))
    assert_close(features.view(9, 59).sum(1), torch.ones(9))


def test_errors_name_the_mistake():
    with pytest.raises(ValueError, match="after the DataLoader"):
        transforms.OTMixUp(num_classes=2)(Video(water()), torch.tensor([0, 1]))
    with pytest.raises(ValueError, match="two shapes"):
        transforms.Resynthesis(frames=9, p=0.5)
    with pytest.raises(ValueError, match="5 channels, but the model has 3"):
        overlay()(torch.rand(4, 5, 8, 8))
    with pytest.raises(ValueError, match="opacity must lie between"):
        overlay(opacity=30)


def test_a_trainable_overlay_works_in_a_loaders_worker():
    overlay = dt.transforms.TextureOverlay(dt.ARTexture.fit(water()).trainable())
    clips = dt.datasets.SyntheticClips([dt.ARTexture.fit(water())], 4, length=1, transform=overlay)
    ((video, _),) = torch.utils.data.DataLoader(clips, num_workers=1, timeout=60)
    assert not video.requires_grad
    assert overlay(video).requires_grad


def test_a_wrong_option_is_refused_when_the_transform_is_made():
    with pytest.raises(TypeError, match="ar has no option block"):
        dt.transforms.Resynthesis(block=8)


@pytest.mark.parametrize("make", [transforms.Resynthesis, overlay, transforms.LBPTopCodes])
def test_output_of_to_image_counts_as_a_video_and_a_single_image_is_an_error(make):
    images = v2.ToImage()(torch.stack([water(), water(seed=1)]))
    torch.manual_seed(1)
    result = make()(images)
    torch.manual_seed(1)
    assert type(result) is Image
    assert torch.equal(result.data, make()(Video(images)).data)
    with pytest.raises(TypeError, match="found no video"):
        make()(Image(water()[0]))


def test_mixup_never_mixes_labels_over_unmixed_pixels():
    videos, labels = torch.stack([0.2 + water() / 9, 0.7 + water() / 9]), torch.arange(2)
    mixup = v2.Compose([v2.ToImage(), transforms.OTMixUp(alpha=5, num_classes=2)])
    mixed, weights = mixup(videos, labels)
    assert_close(mixed.mean((1, 2, 3, 4)), weights @ videos.mean((1, 2, 3, 4)), atol=0.02, rtol=0)
    with pytest.raises(ValueError, match="needs a batch"):
        mixup(videos[:, 0], labels)
    with pytest.raises(TypeError, match="found no batch"):
        transforms.OTMixUp(num_classes=2)("clip.mp4", labels)


@pytest.mark.parametrize(
    "make", [transforms.Resynthesis, overlay, lambda: transforms.OTMixUp(num_classes=2)]
)
def test_two_videos_of_one_call_get_the_same_draws(make):
    videos, transform = torch.stack([water(), water(seed=1)]), make()
    first, second = (
        transform({"a": Video(videos), "b": Video(videos.clone()), "labels": torch.arange(2)})
        for _ in range(2)
    )
    assert torch.equal(first["a"], first["b"])
    assert not torch.equal(first["a"], second["a"])


def test_masks_and_boxes_that_would_not_fit_are_an_error():
    boxes = BoundingBoxes([[0, 0, 5, 5]], format="XYXY", canvas_size=(20, 28))
    still, moving = Mask(torch.ones(20, 28)), Mask(torch.ones(24, 20, 28))
    for options, other in [
        ({"size": (9, 9)}, boxes),
        ({"size": (9, 9)}, still),
        ({"frames": 5}, moving),
    ]:
        with pytest.raises(ValueError, match="would not fit"):
            transforms.Resynthesis(**options)(Video(water()), other)
    assert transforms.Resynthesis(frames=5, size=(20, 28))(Video(water()), still)[1] is still


@pytest.mark.parametrize("layout", ["BTCHW", "BCTHW"])
def test_per_clip_keeps_the_clips_of_a_kornia_pipeline_apart(layout):
    videos = torch.stack([0.2 + water() / 9, 0.7 + water() / 9])
    swap = (lambda x: x.transpose(1, 2)) if layout == "BCTHW" else (lambda x: x)
    step = transforms.PerClip(transforms.Resynthesis(), 24)
    result = swap(
        VideoSequential(RandomHorizontalFlip(p=0), step, data_format=layout)(swap(videos))
    )
    assert not torch.equal(result, videos)
    assert_close(result.mean((1, 2, 3, 4)), videos.mean((1, 2, 3, 4)), atol=0.02, rtol=0)
    with pytest.raises(ValueError, match="B × 24"):
        step(water(25))


@pytest.mark.filterwarnings("ignore:the clip has no usable jump")
def test_an_overlay_with_alpha_covers_only_where_it_is_opaque():
    layer = torch.ones(2, 4, 8, 8)
    layer[:, 3] = torch.linspace(0, 1, 8)
    overlay = dt.transforms.TextureOverlay(dt.VideoTexture.fit(layer), 0.5)
    for channels in (1, 3):
        assert_close(
            overlay(torch.zeros(2, channels, 8, 8)), layer[0, 3].expand(2, channels, 8, 8) / 2
        )


def test_channels_before_time_get_a_warning():
    with pytest.warns(UserWarning, match="transpose"):
        dt.transforms.Resynthesis()(water().transpose(0, 1))

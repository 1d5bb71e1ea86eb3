import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchdt as dt
from tests.support import LOOPBACK, METHODS, TEXTURES, dip, pond, real_clip, seeded, water
from torchdt import metrics, tensors
from torchdt.ops.lookup import frames_at, weighted_rows
from torchdt.ops.rescaling import rescale

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")
START = torch.zeros(1, 3)


def texture(size=(32, 32), seed=0):
    return dt.ARTexture.fit(water(24, size, seed))


def bank_of(*models, frames=12, **options):
    return dt.TextureBank(models, frames, generator=seeded(), **options)


def loop_of(model, frames=12, size=None):
    return model.sample(frames, size, loop=True, generator=seeded())


def all_controls(count=2, dtype=torch.float32):
    draws = torch.rand(6, count, generator=seeded(), dtype=dtype)
    factors = dict(zip(("speed", "zoom", "contrast"), 0.5 * 4 ** draws[:3], strict=True))
    return factors | {"angle": 360 * draws[3], "drift": draws[4:].T.clone()}


@pytest.mark.parametrize("method", METHODS)
def test_without_controls_a_clip_is_the_models_loop(method):
    model = dt.fit(water(40), method, **{"layout": "free"} if method == "patch" else {})
    if model._properties.border == "extend":  # its opposite edges are joined
        video = bank_of(model)([0], 12, (40, 56), offset=START)[0]
        assert_close(video[..., :20, :28], video[..., 20:, 28:], atol=1e-4, rtol=0)
        assert 0.85 < metrics.sharpness(video, loop_of(model, size=(22, 31))) < 1.15
    else:
        assert_close(
            bank_of(model)([0], 12, (20, 28), offset=START)[0], loop_of(model), atol=2e-5, rtol=0
        )


def test_an_offset_moves_a_texture_in_time_and_space_and_a_scene_in_time_only():
    offset, scene = torch.tensor([[0.25, 0.5, 0.25]]), dt.VideoTexture.fit(water(40))
    found = bank_of(texture())([0], 30, (40, 70), offset=offset)[0]
    expected = loop_of(texture()).roll((-3, -16, -8), (0, 2, 3)).repeat(3, 1, 2, 3)
    assert_close(found, expected[:30, :, :40, :70], atol=2e-5, rtol=0)
    assert_close(bank_of(scene)([0], 12, (20, 28), offset=offset)[0], loop_of(scene).roll(-3, 0))


def test_clips_start_at_random_and_a_generator_repeats_them():
    bank = bank_of(texture())
    clips = bank([0] * 4, 2, (8, 8), generator=seeded())
    assert torch.pdist(clips.flatten(1)).min() > 0.1
    assert torch.equal(clips, bank([0] * 4, 2, (8, 8), generator=seeded()))


def test_a_scene_stays_whole_beside_a_texture_of_another_shape_and_is_scaled_to_cover():
    scene = dt.VideoTexture.fit(pond())
    bank = bank_of(scene, texture((80, 40)))
    assert_close(bank([0], 12, (64, 64), offset=START)[0], loop_of(scene), atol=2e-5, rtol=0)
    small = bank([0], 12, (16, 32), offset=START)[0]
    assert (
        small - dt.Rescaled(scene, (16, 32)).sample(12, loop=True, generator=seeded())
    ).std() < 0.01
    assert bank_of(scene, size=(16, 24)).traits[0, :2].tolist() == [16, 16]


@pytest.mark.parametrize(
    "controls",
    [
        {"angle": 30},
        {"zoom": 1.5},
        {"drift": (1.5, -0.5)},
        {"contrast": 0.5},
        {"speed": 2},
        {"angle": -70, "zoom": 1.3, "drift": (1, 2), "speed": 2},
    ],
)
def test_the_controls_are_those_of_steered(controls):
    clip = rescale(water(60, (12, 16)), (36, 48))
    bank = bank_of(dt.VideoTexture.fit(clip), frames=40)
    loop = bank([0], 40, (36, 48), offset=START)[0]

    class Loop(dt.VideoTexture):
        def _blocks(self, request):
            yield loop

    expected = Loop.fit(clip).steered(**controls).sample(8)
    found = bank([0], 8, (36, 48), offset=START, **controls)[0]
    assert (found - expected).std() < 0.05 * (loop[:8] - expected).std()


def test_controls_may_change_over_time():
    bank, loop = bank_of(texture()), loop_of(texture())
    speed, drift = (
        torch.tensor([[2.0, 0, -3, 1]]),
        torch.tensor([[[1.0, 0], [0, 2], [0, 0], [9, 9]]]),
    )
    contrast, angle = torch.tensor([[1.0, 1, 1, 0]]), torch.tensor([[90.0, 0, 0, 0]])
    found = bank([0], 4, (32, 32), speed=speed, drift=drift, contrast=contrast, offset=START)[0]
    flat = loop[-1].mean((1, 2), keepdim=True).expand_as(loop[0])
    expected = loop[0], loop[2].roll(1, 2), loop[2].roll((2, 1), (1, 2)), flat
    assert_close(found, torch.stack(expected), atol=2e-5, rtol=0)
    turned = bank([0], 4, (32, 32), angle=angle, offset=START)[0]
    assert_close(turned, torch.cat([loop[:1].rot90(1, (2, 3)), loop[1:4]]), atol=2e-5, rtol=0)


def test_frames_between_real_ones_are_as_sharp_as_those_thanks_to_the_boost():
    bank = bank_of(dt.SpotNoise.fit(torch.rand(1, 1, 48, 48)), frames=24)  # independent frames

    def softest():
        video = bank([0], 8, (48, 48), speed=0.25, offset=START)[0]
        return min(metrics.sharpness(frame[None], video[:1]) for frame in video)

    assert softest() > 0.95
    bank.traits[:, 3] = 0
    assert softest() < 0.85


def test_zooming_out_does_not_alias():
    bank = bank_of(dt.SpotNoise.fit(0.4 + torch.rand(1, 1, 128, 128) / 5), frames=2)
    spreads = [bank([0], 1, (32, 32), zoom=zoom).std().item() for zoom in (1, 0.25)]
    assert spreads[1] == pytest.approx(spreads[0] / 4, rel=0.2)  # a mean of 16 pixels


def test_interpolation_in_time_keeps_a_parabola():
    loop, times = torch.arange(9.0).square().view(1, 9, 1, 1, 1), torch.linspace(1, 6.9, 12)[None]
    found = frames_at(loop, torch.tensor([0]), times, torch.zeros(1, 1))
    assert_close(found.flatten(), times.flatten().square())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.uint8])
def test_the_fused_sum_of_rows_is_the_plain_one(dtype):
    table, rows = tensors.stored_as(torch.rand(7, 5), dtype), torch.randint(7, (3, 4))
    weights = torch.randn(3, 4)
    expected = (tensors.as_float(table)[rows] * weights.unsqueeze(-1)).sum(1)
    assert_close(weighted_rows(table, rows, weights), expected)


def test_chunks_change_nothing(monkeypatch):
    bank, controls = bank_of(texture(), texture(seed=1)), all_controls(4)
    whole = bank([0, 1, 1, 0], 5, (20, 20), generator=seeded(), **controls)
    monkeypatch.setattr(tensors, "CPU_CHUNK", 1)
    assert_close(bank([0, 1, 1, 0], 5, (20, 20), generator=seeded(), **controls), whole)


def test_the_gradients_of_the_controls_are_right():
    bank, controls = (
        bank_of(texture(), dt.VideoTexture.fit(water(40))).double(),
        all_controls(2, torch.float64),
    )

    def clips(*values):
        return bank(
            [0, 1], 3, (4, 5), generator=seeded(), **dict(zip(controls, values, strict=True))
        )

    assert gradcheck(clips, [x.requires_grad_() for x in controls.values()], fast_mode=True)


def test_grey_gets_colour_and_colour_gets_an_opaque_alpha():
    smoke = dt.examples.smoke(12, (20, 28), generator=seeded())
    models = [dt.ARTexture.fit(clip) for clip in (water()[:, :1], water(), smoke)]
    grey, colour, cloud = bank_of(*models)([0, 1, 2], 4, (16, 16), contrast=0.5)
    assert_close(grey[:, 0], grey[:, 2])
    assert_close(torch.stack([grey[:, 3], colour[:, 3]]), torch.ones(2, 4, 16, 16))
    assert cloud[:, 3].mean() < 0.9
    assert bank_of(*models[:2])([0], 1, (4, 4)).shape == (1, 1, 3, 4, 4)
    assert len(bank_of(*[texture()] * 2)) == len(dt.TextureBank(dt.stack([texture()] * 2), 4)) == 2


@pytest.mark.parametrize(("dtype", "error"), [(torch.float16, 1e-3), (torch.uint8, 5e-3)])
def test_narrow_loops_take_less_memory_and_load_from_wide_ones(dtype, error):
    model = dt.ARTexture.fit(0.25 + water() / 2)
    wide, narrow = bank_of(model), dt.TextureBank([model], 12, dtype=dtype)
    assert (
        narrow.nbytes
        == wide.nbytes * dtype.itemsize // 4
        == narrow.loops.untyped_storage().nbytes()
    )
    assert f"{wide.nbytes / 1e6:.1f} MB" in repr(wide)
    narrow.load_state_dict(wide.state_dict())
    found, expected = (x([0, 0], 4, (9, 9), generator=seeded(), speed=0.7) for x in (narrow, wide))
    assert_close(found, expected, atol=error, rtol=0)


def test_refreshing_renders_new_loops_in_place():
    bank = bank_of(texture())
    before, memory = bank.loops.clone(), bank.loops.data_ptr()
    bank.refresh(seeded(1))
    assert (bank.loops - before).std() > before.std() / 4
    bank.refresh(seeded())
    assert torch.equal(bank.loops, before)
    assert bank.loops.data_ptr() == memory
    assert list(bank.state_dict()) == ["loops", "traits"]


def test_autocast_changes_nothing():
    bank = bank_of(texture())
    expected = bank([0, 0], 4, (9, 9), generator=seeded(), **all_controls())
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(bank([0, 0], 4, (9, 9), generator=seeded(), **all_controls()), expected)


class Steerer(nn.Module):
    def __init__(self):
        super().__init__()
        self.bank, self.speed = bank_of(texture(), texture(seed=1)), nn.Parameter(torch.ones(()))

    def forward(self, index, zoom, offset):
        return self.bank(
            index, 3, (8, 9), speed=0.7 * self.speed, zoom=zoom, angle=20, offset=offset
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_it_compiles_to_one_graph_and_exports():
    network = Steerer()
    first, second = (
        (torch.tensor([k, 1]), torch.tensor([1.2 - k / 2, 1.1]), torch.rand(2, 3)) for k in (0, 1)
    )
    assert_close(torch.export.export(network, first).module()(*second), network(*second))
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    slopes = (
        torch.autograd.grad(x(*second).square().sum(), network.speed) for x in (compiled, network)
    )
    assert_close(*slopes, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_it_trains_under_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv(*next(iter(LOOPBACK.items())))
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        network = nn.parallel.DistributedDataParallel(Steerer())
        inputs = torch.tensor([0, 1]), torch.ones(2), torch.rand(2, 3)
        (network(*inputs) * network(*inputs)).sum().backward()
    finally:
        torch.distributed.destroy_process_group()
    assert network.module.speed.grad.abs() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"index": [0, 1]}, "out of range: the bank has 1 models"),
        ({"index": [-1, 0]}, "out of range"),
        ({"index": [0.0, 0]}, "a whole number for each clip"),
        ({"index": torch.tensor(0)}, r"shape \(B,\)"),
        ({"speed": torch.ones(3)}, r"speed must have shape \(\), \(2,\) or \(2, 4\).*got \(3,\)"),
        ({"angle": torch.ones(2, 5)}, "angle must have shape"),
        ({"drift": torch.ones(2, 4)}, "drift must be"),
        ({"zoom": 0}, "zoom must be positive"),
        ({"speed": torch.nan}, "NaN"),
        ({"offset": torch.ones(2, 2)}, "offset must be"),
        ({"offset": torch.full((2, 3), torch.nan)}, "offset must"),
        ({"frames": 10**7}, "the batch would hold"),
    ],
)
def test_a_wrong_batch_is_refused(arguments, message):
    with pytest.raises((ValueError, IndexError), match=message):
        bank_of(texture())(**{"index": [0, 0], "frames": 4, "size": (8, 8)} | arguments)


def test_a_wrong_bank_is_refused():
    with pytest.raises(ValueError, match=r"\[2, 3\] channels, which cannot be matched"):
        bank_of(texture(), dt.ARTexture.fit(water()[:, :2]))
    with pytest.raises(ValueError, match=r"the bank would hold .* over the limit"):
        bank_of(texture(), frames=10**5, size=(1000, 1000))
    with pytest.raises(TypeError, match="list of one or more single fitted models"):
        bank_of(water())


@pytest.mark.clips
@pytest.mark.parametrize("name", TEXTURES)
def test_real_textures_stay_sharp_at_other_speeds(name):
    clip = real_clip(name)
    bank = bank_of(dt.PatchTexture.fit(clip, layout="free"), frames=64)
    videos = bank([0] * 3, 32, clip.shape[-2:], speed=[0.5, 1, 2], generator=seeded())
    assert 0.85 < metrics.motion(videos[1], clip) < 1.15
    for video in videos:
        assert 0.85 < metrics.sharpness(video, clip) < 1.15
        assert dip(video, clip) >= 0.9


def test_one_model_is_a_bank_of_one():
    assert len(dt.TextureBank(dt.ARTexture.fit(water()), 4)) == 1

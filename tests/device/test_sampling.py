"""Randomness, synchronisation and memory on another device."""

from itertools import islice

import pytest
import torch

import torchdt as dt
from tests.device import backend, profiles
from tests.support import METHODS, seeded, valley, water
from torchdt import functional, metrics, tensors
from torchdt.replay import scheduled_frames

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")
every = pytest.mark.parametrize("method", METHODS)


def as_bytes(clip):
    return clip.mul(255).round().byte()


@pytest.mark.slow
@every
@pytest.mark.parametrize("profile", [profiles.cuda, profiles.mps], ids=["cuda", "mps"])
def test_a_loop_without_a_generator_closes(method, profile, device):
    model = dt.fit(water(60, (24, 24)), method).to(device)
    with backend.using(profile):
        loops = model.sample(24, n=4, loop=True).cpu()
    assert 0.7 < metrics.seam(loops).mean() < 1.4
    jumps = metrics.jump(loops, water(60, (24, 24)))
    # Every device draws other numbers, and one random walk in ten takes a step of over 2.
    assert (jumps.mean() if method in ("mppca", "lle") else jumps.max()) < 2


def test_a_large_spot_loop_without_a_generator_closes(device, monkeypatch):
    monkeypatch.setattr("torchdt.gaussian.spot.MAX_FFT_VALUES", 0)
    monkeypatch.setattr("torchdt.gaussian.spot.MAX_PASS_VALUES", 10_000)
    loop = dt.SpotNoise.fit(water(40)).to(device).sample(40, loop=True).cpu()
    assert metrics.jump(torch.cat([loop, loop]), water(40)) < 1.5


@pytest.mark.slow
@every
def test_a_seed_repeats_a_fit_and_its_sample_exactly(method, device):
    def sample():
        torch.manual_seed(1)
        return dt.fit(water().to(device), method).sample(8, loop=True)

    with backend.using(profiles.cuda):
        assert torch.equal(sample(), sample())


@pytest.mark.slow
@every
def test_autocast_on_the_device_changes_nothing(method, simulated):
    clip = water(12, (12, 14)).to(simulated)
    expected = dt.fit(clip, method).sample(3, generator=seeded())
    with torch.autocast(backend.NAME, torch.bfloat16):
        assert torch.mm(clip[0, 0], clip[0, 0].T).dtype == torch.bfloat16
        assert torch.equal(dt.fit(clip, method).sample(3, generator=seeded()), expected)


def test_bytes_give_the_cpus_floats_and_lbp_codes(device):
    levels, clip = torch.arange(256, dtype=torch.uint8), as_bytes(water(8, (32, 32)))
    with backend.using(profiles.cuda):
        assert torch.equal(tensors.as_float(levels.to(device)).cpu(), levels / 255)
        assert torch.equal(functional.lbp_top(clip.to(device)).cpu(), functional.lbp_top(clip))


@pytest.mark.slow
@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"videotexture"}))
@pytest.mark.parametrize("loop", [False, True])
def test_after_its_first_call_at_a_size_sampling_reads_and_factors_nothing(method, loop, simulated):
    model = dt.fit(water(40), method).to(simulated)
    size = (30, 34) if model.resizable else None
    first = model.sample(20, size, n=2, loop=loop, generator=seeded())
    with backend.using() as seen:
        again = model.sample(20, size, n=2, loop=loop, generator=seeded())
    assert seen.reads == []
    assert not [name for name in seen.operations if "linalg" in name and "norm" not in name]
    assert torch.equal(first, again)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"seam": "cut", "temperature": 0.1}])
def test_a_quilts_transfers_do_not_grow_with_its_blocks(options, simulated):
    model, uploads = dt.Quilt.fit(water(), **options).to(simulated), set()
    for size in ((20, 28), (40, 56)):
        model.plan(size)  # uploads its constants, unless an earlier test has
        with backend.using() as seen:
            model.plan(size, generator=seeded())
        assert seen.reads == []
        uploads.add(seen.uploads)
    assert len(uploads) == 1


def test_a_video_texture_computes_flow_only_while_it_fades(simulated, monkeypatch):
    model, faded = dt.VideoTexture.fit(water(60), blend=8).to(simulated), []
    crossfade = scheduled_frames.crossfade
    monkeypatch.setattr(
        scheduled_frames, "crossfade", lambda a, *b: faded.append(len(a)) or crossfade(a, *b)
    )
    with backend.using() as seen:
        model.sample(48, loop=True, generator=seeded())
    assert sum(faded) == 8
    assert len(seen.reads) <= 2 * 48 // tensors.MAX_BLOCK  # for each block: whether, and where


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [("patch", {"layout": "fixed"}), ("patch", {"layout": "free"}), ("videotexture", {})],
)
def test_a_clip_of_bytes_is_never_widened_whole(method, options, simulated):
    clip = as_bytes(valley(100, (96, 128))).repeat(4, 1, 2, 2).to(simulated)
    with pytest.MonkeyPatch.context() as patch, backend.using() as seen:
        patch.setattr(tensors, "GPU_CHUNK", 2**18)  # in proportion to this small clip
        before = seen.allocated
        model = dt.fit(clip, method, **options)
        model.sample(4, loop=True, generator=seeded())
    assert model.state_dict()["clip"].dtype == torch.uint8
    assert seen.peak - before < 4 * clip.numel()  # with the model's own copy


@pytest.mark.slow
@every
def test_a_streams_memory_does_not_grow(method, simulated):
    stream = dt.fit(water(24, (10, 12)), method).to(simulated).stream(generator=seeded())
    peaks = []
    for _ in range(3):
        with backend.using() as seen:
            assert sum(1 for _ in islice(stream, 64)) == 64
        peaks.append(seen.peak)
    assert peaks[2] - peaks[1] < 3 * 10 * 12 * 4  # one frame


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda model, _: model.sample(500), "lower frames, size or n, or use stream"),
        (lambda model, _: next(model.stream((400, 400))), "lower size or n"),
        (lambda _, clip: dt.fit(clip, "spot"), "fit fewer or smaller frames"),
    ],
)
def test_running_out_of_memory_names_what_to_lower(call, remedy, simulated):
    clip = water(200).to(simulated)
    model = dt.ARTexture.fit(clip)
    with backend.using(capacity=10**6), pytest.raises(torch.OutOfMemoryError, match=remedy):
        call(model, clip)

"""What the commands do to a clip before they fit it, and the units that people type."""

from pathlib import Path

import av
import pytest
import torch
from kornia.filters import box_blur
from torch.nn.functional import pad
from torch.testing import assert_close

import torchdt as dt
from tests.support import seeded, shaken, valley, water
from tests.test_camera import dolly
from torchdt import metrics
from torchdt.analysis import budget
from torchdt.analysis.light import find_exposure, find_light

pytestmark = pytest.mark.filterwarnings("ignore:the clip has no usable jump")


def fitted(run, clip, flags=""):
    """Return what a command says of a clip, the clip as its model holds it, and as it was read."""
    dt.write_video("in.mkv", clip, overwrite=True)
    said = run(f"fit in.mkv -o m.safetensors --force {flags}")
    return said, dt.load("m.safetensors").clip, dt.read_video("in.mkv")


def test_an_ordinary_clip_is_kept_whole_as_bytes_with_no_notice(run):
    said, kept, clip = fitted(run, valley())
    assert "note" not in said
    assert torch.equal(kept, clip)
    assert dt.load("m.safetensors").state_dict()["clip"].dtype == torch.uint8


def test_a_clip_of_ten_bits_keeps_them(run):
    levels = torch.randint(1024, (12, 16, 16), generator=seeded())
    with av.open("deep.mkv", "w") as container:
        stream = container.add_stream("ffv1", 25, width=16, height=16, pix_fmt="gray10le")
        for picture in levels.numpy().astype("uint16"):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "gray10le")))
        container.mux(stream.encode())
    run("fit deep.mkv -o m.safetensors")
    assert torch.equal((dt.load("m.safetensors").clip[:, 0].float() * 1023).round().long(), levels)


@pytest.fixture
def room_for_30_frames(monkeypatch):
    monkeypatch.setattr(budget, "MAX_STORED_BYTES", 30 * 3 * 32 * 40)


@pytest.mark.parametrize("idle", [10, 40])
def test_a_long_clip_keeps_its_size_and_gives_a_stretch_that_is_alive(
    run, room_for_30_frames, idle
):
    alive = water(31, (32, 40))
    held = [frame.expand(idle, -1, -1, -1) for frame in (alive[0], alive[-1])]
    said, kept, clip = fitted(run, torch.cat([held[0], alive, held[1]]))
    assert f"for 30 frames from frame {idle + 1}" in said
    assert torch.equal(kept, clip[idle + 1 : idle + 31])


@pytest.mark.parametrize(
    ("flags", "frames"),
    [
        ("--start 0", slice(0, 30)),
        ("--start 2s", slice(50, 80)),
        ("--length 70", slice(0, 70)),
        ("--start 0.2s --length 0.8s", slice(5, 25)),
    ],
)
def test_start_and_length_override_the_choice(run, room_for_30_frames, flags, frames):
    alive = water(60, (32, 40))
    _, kept, clip = fitted(run, torch.cat([alive[:1].expand(25, -1, -1, -1), alive]), flags)
    assert torch.equal(kept, clip[frames])


def test_of_a_clip_with_a_cut_the_longest_shot_is_used_and_a_flash_is_no_cut(run):
    sea = water(50, (32, 40))
    said, kept, clip = fitted(
        run, torch.cat([dt.examples.fire(20, (32, 40), generator=seeded()), sea])
    )
    assert "has a cut, so one shot is read, for 50 frames from frame 20" in said
    assert torch.equal(kept, clip[20:])
    sea[20:22] += 0.5
    assert "cut" not in fitted(run, sea)[0]
    assert "cut" not in fitted(run, water(12, (32, 40)).repeat_interleave(5, 0))[0]


def test_a_length_that_takes_in_a_cut_says_so_and_is_replayed(run):
    shots = torch.cat([dt.examples.fire(20, (32, 40), generator=seeded()), water(50, (32, 40))])
    said, kept, clip = fitted(run, shots, "--start 5 --length 30")
    assert "has a cut at frame 20" in said
    assert "method videotexture" in said
    assert torch.equal(kept, clip[5:35])
    assert "cut" not in fitted(run, shots, "--start 20 --length 30")[0]
    assert "for 1 frame from frame 19" in fitted(run, shots, "--start 19")[0]


@pytest.mark.parametrize("bars", [(0, 0, 2, 2), (8, 8, 0, 0), (0, 6, 8, 8)])
def test_black_bars_are_cropped_and_a_texture_stays_one(run, bars):
    sea = 0.1 + water(40, (32, 40))
    said, kept, _ = fitted(run, pad(sea, bars))
    assert f"black bars, and is cropped to 40x32+{bars[0]}+{bars[2]}" in said
    assert "texture (kurtosis" in said
    assert_close(kept, sea.clamp(0, 1), atol=0.002, rtol=0)


def test_a_letterbox_is_cropped_on_both_sides_under_a_night_sky(run):
    dusk = 0.1 + water(40, (32, 40))
    dusk[..., :12, 5:] *= 0.05
    assert "cropped to 40x32+0+8" in fitted(run, pad(dusk, (0, 0, 8, 8)))[0]


def test_fire_on_black_has_no_bars(run):
    axis = torch.linspace(-1, 1, 48)
    glow = (1 - 2 * torch.hypot(axis, axis.unsqueeze(1))).relu()
    said, kept, clip = fitted(run, glow * dt.examples.fire(40, (48, 48), generator=seeded()))
    assert "bars" not in said
    assert torch.equal(kept, clip)


def test_a_drift_of_light_does_not_pulse_in_the_loop(run):
    light = torch.linspace(0.75, 1.25, 60).view(-1, 1, 1, 1)
    assert "the exposure of in.mkv drifts by 6" in fitted(run, valley(60) * light)[0]
    run("synth in.mkv -o out.mkv --loop --frames 60 --method videotexture")
    rocks = dt.read_video("out.mkv")[..., :50, :].mean((1, 2, 3))
    assert rocks.max() / rocks.min() < 1.03


@pytest.mark.slow
def test_a_shaken_clip_is_stabilised_unless_told_and_its_saved_model_gives_the_same(run):
    said, kept, clip = fitted(run, shaken(valley())[0])
    assert "is stabilised by zooming in" in said
    assert_close(kept, dt.stabilise(clip).clamp(0, 1), atol=0.003, rtol=0)
    run("synth in.mkv -o a.mkv --frames 20 --loop --seed 1")
    run("synth m.safetensors -o b.mkv --frames 20 --loop --seed 1")
    assert torch.equal(dt.read_video("a.mkv"), dt.read_video("b.mkv"))
    assert torch.equal(fitted(run, clip, "--no-stabilise")[1], clip)
    assert "apply to clips only" in run("synth m.safetensors -o c.mkv --stabilise", status=2)


@pytest.mark.slow
def test_a_calm_stretch_is_taken_where_the_whole_would_cost_much_zoom(run):
    clip = shaken(valley(200, (64, 96)), 0.005)[0]
    for time in range(60):
        clip[time] = clip[time].roll((60 - time) // 5, 1)
    said, kept, _ = fitted(run, clip)
    assert "on the steadiest 140 of 200 frames" in said
    assert metrics.steadiness(kept) > metrics.steadiness(valley(200, (64, 96))) - 0.03


@pytest.mark.slow
def test_a_clip_that_cannot_be_stabilised_is_left_alone_and_replayed_with_the_reason(run):
    said, kept, clip = fitted(run, dolly())
    assert "as when the camera travels" in said
    assert "method videotexture" in said
    assert torch.equal(kept, clip)
    said, kept, clip = fitted(run, valley(), "--stabilise")
    assert "would not make in.mkv steadier" in said
    assert torch.equal(kept, clip)


@pytest.mark.slow
def test_a_steady_pan_is_left_alone_with_the_flag_that_removes_it(run):
    wide = valley(40, (96, 168))
    pan = torch.stack([frame[..., t // 2 : t // 2 + 128] for t, frame in enumerate(wide)])
    said, kept, clip = fitted(run, pan)
    assert "moves steadily" in said
    assert "--stabilise can remove a pan" in said
    assert torch.equal(kept, clip)
    assert "is stabilised by zooming in" in fitted(run, pan, "--stabilise")[0]


def test_seconds_and_named_sizes(run):
    run("synth clip.mkv -o a.mp4 --seconds 1.5 --size 90p")
    assert dt.probe("a.mp4")[:3] == (18, (90, 160), 12)
    run("synth clip.mkv -o b.mp4 --seconds 1.5 --fps 20 --crop 20x32 --size 90p")
    assert dt.probe("b.mp4")[:3] == (30, (160, 90), 20)
    run("mix clip.mkv clip.mkv -o c.mp4 --morph --seconds 1 --scale 16p")
    assert dt.probe("c.mp4")[:2] == (12, (16, 24))
    assert "pass one" in run("synth clip.mkv -o d.mp4 --seconds 1 --frames 9", status=2)
    assert "such as 2.5s" in run("synth clip.mkv -o d.mp4 --start soon", status=2)
    assert "is only 2.5 s long" in run("synth clip.mkv -o d.mp4 --start 9s", status=2)
    assert not Path("d.mp4").exists()


def test_progress_covers_reading_and_fitting_too(run):
    events = []
    dt.workflows.synth("clip.mkv", "out.mp4", frames=3, progress=events.append)
    stages = list(dict.fromkeys(event.text for event in events if event.done is not None))
    assert stages == ["Reading", "Estimating camera motion", "Fitting", "Writing"]


@pytest.mark.slow
@pytest.mark.parametrize(("frames", "side"), [(30, 32), (50, 64), (80, 96)])
def test_passing_waves_and_flames_are_no_change_of_light(frames, side):
    for seed in range(5):
        for make in (dt.examples.water, dt.examples.fire):
            assert find_exposure(make(frames, (side, side), generator=seeded(seed))) is None


def test_a_blurred_tail_is_left_out(run):
    clip = valley(200, (64, 96))
    clip[90:] = box_blur(clip[90:], 5)
    said, kept, read = fitted(run, clip)
    assert "blurred in part" in said
    assert 80 <= len(kept) <= 96
    assert torch.equal(kept, read[: len(kept)])


@pytest.mark.slow
def test_neither_a_fade_nor_a_short_current_is_blamed_on_the_camera(run):
    fade = valley(60) * torch.linspace(2, 0, 60).clamp_max(1).view(-1, 1, 1, 1)
    for clip in (fade, water(21, (96, 128)), water(21, (64, 64), 3)):
        assert "camera" not in fitted(run, clip)[0]


def test_bars_and_exposure_are_left_alone_by_the_flags_that_their_notices_name(run):
    drifting = valley(60, (48, 64)) * torch.linspace(0.75, 1.25, 60).view(-1, 1, 1, 1)
    for clip, flag in (
        (pad(0.1 + water(40, (32, 40)), (0, 0, 8, 8)), "--no-crop-bars"),
        (drifting, "--no-even-exposure"),
    ):
        assert flag in fitted(run, clip, "--method patch")[0]
        said, kept, read = fitted(run, clip, f"--method patch {flag}")
        assert flag not in said
        assert torch.equal(kept, read)


def test_glitter_that_fades_is_no_blur(run):
    clip = 0.6 * valley(200, (64, 96))
    clip[:110, :, 48:, 24:72] += torch.rand(110, 1, 16, 48, generator=seeded()) > 0.8
    said, kept, _ = fitted(run, clip, "--method patch")
    assert "blurred" not in said
    assert len(kept) == 200


def with_cut():
    return torch.cat([valley(20, (48, 64), seed=1), valley(50, (48, 64))])


def with_flash():
    clip = 0.5 * water(50, (32, 40))
    clip[20:22] += 0.5
    return clip


def drifting(frames):
    return valley(frames, (48, 64)) * torch.linspace(0.85, 1.1, frames).view(-1, 1, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (with_cut, {"has a cut"}),
        (with_flash, set()),
        (lambda: pad(0.1 + water(30, (32, 40)), (0, 0, 8, 8)), {"black bars"}),
        (lambda: shaken(valley(30))[0], {"is stabilised"}),
        (lambda: drifting(60), {"drifts"}),
        (lambda: drifting(40), set()),
    ],
)
@pytest.mark.parametrize(("repeats", "exposure"), [(1, 1), (2, 1), (1, 0.25)])
def test_the_same_is_found_at_twice_the_rate_and_a_quarter_of_the_exposure(
    run, make, expected, repeats, exposure
):
    clip = exposure * make().clamp(0, 1).repeat_interleave(repeats, 0)
    dt.write_video("in.mkv", clip, fps=25 * repeats)
    said = run("inspect in.mkv -o a.png --plain --method patch")
    findings = "has a cut", "blurred", "black bars", "is stabilised", "drifts"
    assert {text for text in findings if text in said} == expected


@pytest.mark.parametrize("exposure", [1, 0.25, 0.1])
def test_a_faint_flash_is_found_at_any_exposure(exposure):
    clip = valley(1, (48, 64)).repeat(30, 1, 1, 1)
    clip[12] *= 1.06
    assert find_light(exposure * clip).levels.argmax() == 12

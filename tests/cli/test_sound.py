from pathlib import Path

import av
import numpy as np
import pytest
from scipy.signal import correlate

import torchdt as dt
from tests.io.makers import with_sound
from torchdt.io.sound.extension import extended

FILL = "--size 56x32 --seed 0"


def noise(channels, length):
    """Noise without the highest frequencies, which lossy codecs drop."""
    white = np.random.default_rng(0).normal(0, 0.1, (channels, length))
    return np.stack([np.convolve(row, np.hanning(12) / 3, "same") for row in white])


def heard(path):
    """The samples from the time of the first frame on, their rate and their codec."""
    with av.open(path) as container:
        zero = next(container.decode(video=0)).time
    with av.open(path) as container:
        if not container.streams.audio:
            return None
        stream, resampler = container.streams.audio[0], av.AudioResampler("fltp")
        frames = [x for frame in container.decode(stream) for x in resampler.resample(frame)]
        samples = np.concatenate([frame.to_ndarray() for frame in frames], 1)
        rate = stream.codec_context.sample_rate
        if "mp4" in container.format.name:  # a player drops the padding of the last packet
            samples = samples[:, : round(stream.duration * stream.time_base * rate)]
        late = round((frames[0].time - zero) * rate)
        samples = np.pad(samples, ((0, 0), (max(0, late), 0)))[:, max(0, -late) :]
        return samples, rate, stream.codec_context.codec.canonical_name


def decibels(samples, window):
    whole = samples[:, : samples.shape[1] // window * window]
    power = np.square(whole).reshape(len(samples), -1, window).mean((0, 2))
    return 10 * np.log10(power)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "codec", "output", "expected"),
    [
        ("a.mp4", "aac", "b.mp4", "aac"),
        ("a.mp4", "aac", "b.mkv", "aac"),
        ("a.mp4", "aac", "b.webm", "opus"),
        ("a.ts", "aac", "b.mov", "aac"),
        ("a.mov", "pcm_s16le", "b.mp4", "aac"),
        ("a.mov", "pcm_s16le", "b.mov", "pcm_s16le"),
        ("a.mkv", "libopus", "b.webm", "opus"),
        ("a.mkv", "flac", "b.mp4", "flac"),
        ("a.mkv", "wavpack", "b.mkv", "flac"),
    ],
)
@pytest.mark.parametrize(
    ("flags", "start", "seconds"), [("", 0, 3), ("--start 37 --length 1s", 1.48, 1)]
)
def test_fill_keeps_the_sound_in_sync(run, source, codec, output, expected, flags, start, seconds):
    original = noise(2, 3 * 48_000)
    with_sound(source, original, 48_000, codec, delay=int(source == "a.ts"))
    assert "sound" not in run(f"fill {source} -o {output} {FILL} {flags}")
    samples, rate, found = heard(output)
    assert (len(samples), rate, found) == (2, 48_000, expected)
    assert abs(samples.shape[1] / rate - seconds) <= 1 / 25
    lag = correlate(original[1], samples[1]).argmax() - samples.shape[1] + 1
    assert lag / rate == pytest.approx(start, abs=0.002)


@pytest.mark.parametrize("output", ["b.mp4", "b.mkv", "b.webm"])
def test_fill_keeps_a_variable_rate_with_the_sound(run, output):
    ticks = [*range(30), *range(30, 75, 3)]
    with_sound("a.mp4", noise(1, 3 * 48_000), 48_000, frames=len(ticks), ticks=ticks)
    run(f"fill a.mp4 -o {output} {FILL} --start 5")
    with av.open(output) as container:
        times = np.array([frame.time for frame in container.decode(video=0)])
    assert times - times[0] == pytest.approx((np.array(ticks[5:]) - 5) / 25, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("output", ["b.mp4", "b.mkv", "b.webm"])
@pytest.mark.parametrize("layout", ["4.0", "3.1", "6.0", "7.1(wide)"])
def test_the_centre_channel_of_a_rare_layout_stays_in_front(run, output, layout):
    samples = np.zeros((av.AudioLayout(layout).nb_channels, 48_000))
    samples[2] = noise(1, 48_000)
    with_sound("a.mkv", samples, 48_000, "flac", frames=25, layout=layout)
    run(f"synth a.mkv -o {output} --sound --frames 20 --method ar")
    with av.open(output) as container:
        names = [channel.name for channel in next(container.decode(audio=0)).layout.channels]
    power = dict(zip(names, np.square(heard(output)[0]).mean(1) / samples[2].var(), strict=True))
    assert power["FL"] == pytest.approx(power["FR"], abs=0.02)
    assert sum(power.pop(name, 0) for name in ("FL", "FR", "FC")) > 0.15
    assert sum(power.values()) < 0.001


@pytest.mark.parametrize(("output", "codec"), [("b.mp4", "aac"), ("b.mkv", "mp3")])
def test_sound_that_a_muxer_refuses_at_its_rate_is_encoded(run, output, codec):
    with_sound("a.avi", noise(1, 8000), 8000, "mp3", frames=25)
    run(f"fill a.avi -o {output} {FILL}")
    assert heard(output)[1:] == (8000, codec)


def test_a_long_sound_streams():
    blocks = extended(noise(1, 24_000).astype(np.float32), 8000, 10**12, True, seed=0)
    assert max(next(blocks).shape[1] for _ in range(20)) <= 24_000


def test_a_copied_stream_has_the_same_packets(run):
    def packets(path):
        with av.open(path) as container:
            return [bytes(packet) for packet in container.demux(audio=0)]

    with_sound("a.mp4", noise(1, 3 * 44_100), 44_100)
    run(f"fill a.mp4 -o b.mp4 {FILL}")
    assert packets("b.mp4") == packets("a.mp4")


@pytest.mark.parametrize("kind", ["noise", "hum", "chord"])
@pytest.mark.parametrize("length", [9_001, 24_000, 200_003])
def test_the_level_holds_across_joins_and_a_loops_seam(kind, length):
    time = np.arange(24_000) / 8000
    tones = {"hum": [440], "chord": [400, 600, 1000]}.get(kind, [])
    sound = (
        sum(np.sin(2 * np.pi * f * time)[None] / 4 for f in tones)
        if tones
        else 0.1 * np.random.default_rng(1).normal(size=(8, 24_000))
    )
    sound = sound.astype(np.float32)
    loop = np.concatenate(list(extended(sound, 8000, length, True, seed=0)), 1)
    assert loop.shape[1] == length
    twice = np.concatenate([loop, loop], 1)
    assert np.abs(decibels(twice, 400) - decibels(sound, 24_000)).max() < 1
    assert np.abs(np.diff(twice)).max() < 1.3 * np.abs(np.diff(sound)).max()  # no click


def test_joins_avoid_a_change_of_level():
    sound = (noise(8, 48_000) * np.geomspace(0.1, 1, 48_000)).astype(np.float32)
    longer = np.concatenate(list(extended(sound[:, ::-1] + sound, 8000, 400_000, False, 0)), 1)
    assert np.abs(np.diff(decibels(longer, 1600))).max() < 2.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "channels", "rate", "expected"),
    [
        ("b.mp4", 1, 22_050, 22_050),
        ("b.mov", 6, 48_000, 48_000),
        ("b.mkv", 6, 44_100, 44_100),
        ("b.webm", 2, 44_100, 48_000),
        ("b.webm", 6, 48_000, 48_000),
    ],
)
def test_synth_extends_the_sound_to_the_outputs_length(run, output, channels, rate, expected):
    with_sound("a.mp4", original := noise(channels, 3 * rate), rate)
    run(f"synth a.mp4 -o {output} --sound --loop --seconds 8 --method videotexture --fps 30")
    samples, found, _ = heard(output)
    assert (len(samples), found) == (channels, expected)
    assert abs(samples.shape[1] / found - 8) <= 1 / 30
    assert np.abs(decibels(samples[:1], found) - decibels(original[:1], 3 * rate)).max() < 1


@pytest.mark.slow
def test_dropped_sound_gets_one_notice_unless_a_flag_was_given(run):
    with_sound("a.mp4", noise(1, 24_000), 8000)
    for command in (
        "synth a.mp4 -o b.mp4 --frames 3 --method ar",
        "batch a.mp4 -o out --count 2 --frames 3 --method ar",
        f"fill a.mp4 -o b.gif {FILL}",
        f"fill a.mp4 -o b.mp4 {FILL} --fps 50",
    ):
        assert run(f"{command} --force").count("sound of a.mp4 is dropped") == 1
        assert "sound" not in run(f"{command} --force --no-sound")
    assert run("mix a.mp4 clip.mkv -o c.mp4 --frames 3 --method ar").count("is dropped") == 1
    run(f"fill a.mp4 -o b.mp4 {FILL} --no-sound --force")
    run("batch a.mp4 -o more --frames 3 --method ar --sound")
    assert heard("b.mp4") is None
    assert heard("more/a.mp4.mp4") is not None


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("synth clip.mkv -o b.mp4", "clip.mkv has no sound"),
        ("synth m.safetensors -o b.mp4", "is a model"),
        ("synth a.mp4 -o b.gif", ".gif file cannot hold --sound"),
        ("synth a.mp4 -o b", "folder of frames cannot"),
        (f"fill clip.mkv -o b.mp4 {FILL}", "has no sound"),
        (f"fill a.mp4 -o b.webp {FILL}", "cannot hold"),
        (f"fill a.mp4 -o b.mp4 {FILL} --fps 50", "out of sync"),
        ("batch a.mp4 -o b --format gif", "cannot hold"),
    ],
)
def test_impossible_sound_is_refused_before_any_work(run, command, message):
    with_sound("a.mp4", noise(1, 24_000), 8000)
    dt.save(dt.ARTexture.fit(dt.read_video("clip.mkv")), "m.safetensors")
    said = run(f"{command} --sound", status=2)
    assert message in said
    assert len(said.splitlines()) == 1
    assert not list(Path().glob("b*"))

"""`--bits` and `--crf`."""

from pathlib import Path

import av
import numpy as np
import pytest
import torch

import torchdt as dt

QUICK = "--method ar --frames 3 --seed 0"


def video_format(path):
    with av.open(path) as container:
        codec = container.streams.video[0].codec_context
        return codec.codec.canonical_name, next(container.decode(video=0)).format.components[0].bits


@pytest.mark.parametrize(
    ("name", "bits", "codec", "error"),
    [
        ("a.mp4", 10, "h264", 0.005),
        ("a.mov", 10, "prores", 0.005),
        ("a.mkv", 10, "ffv1", 2**-10),
        ("a.mkv", 12, "ffv1", 2**-12),
        ("a.mkv", 16, "ffv1", 2**-16),
    ],
)
@pytest.mark.parametrize("channels", [1, 3])
def test_a_deep_movie_keeps_a_gentle_ramp(tmp_path, name, bits, codec, error, channels):
    ramp = torch.linspace(0.4, 0.44, 128).expand(2, channels, 16, 128)  # 11 levels at 8 bits
    dt.write_video(tmp_path / name, ramp, bits=bits)
    assert video_format(tmp_path / name) == (codec, bits)
    read = dt.read_video(tmp_path / name)
    assert (read - ramp).abs().max() <= error
    assert len(read[0, 0].unique()) > 20


@pytest.mark.parametrize(("name", "bits"), [("a.mov", 10), ("a.mkv", 16), ("a.apng", 16)])
def test_a_deep_movie_keeps_alpha(tmp_path, name, bits):
    clip = torch.full((2, 4, 16, 64), 0.5)
    clip[:, 3] = torch.linspace(0.2, 1, 64)
    dt.write_video(tmp_path / name, clip, bits=bits, alpha=True)
    with av.open(tmp_path / name) as container:
        read = next(container.decode(video=0)).to_ndarray(format="rgba64le") / 65535
    assert np.abs(read - clip[0].permute(1, 2, 0).numpy()).max() < 0.005


@pytest.mark.parametrize("suffix", ["mp4", "mov", "webm"])
def test_a_higher_crf_makes_a_smaller_file(run, suffix):
    for crf in (5, 45):
        run(f"synth clip.mkv -o {crf}.{suffix} --method ar --frames 20 --seed 0 --crf {crf}")
    assert Path(f"5.{suffix}").stat().st_size > 2 * Path(f"45.{suffix}").stat().st_size


@pytest.mark.parametrize(
    ("command", "result"),
    [
        (f"synth clip.mkv -o out.mp4 {QUICK}", "out.mp4"),
        (f"mix clip.mkv clip.mkv -o out.mp4 {QUICK}", "out.mp4"),
        (f"batch clip.mkv -o out {QUICK}", "out/clip.mkv.mp4"),
        ("between key.png key.png -o out.mp4 --frames 3", "out.mp4"),
        ("fill clip.mkv -o out.mp4 --size 56x32 --length 3", "out.mp4"),
    ],
)
def test_the_flags_reach_each_commands_file(run, command, result):
    dt.write_video("key.png", dt.read_video("clip.mkv", frames=1))
    run(f"{command} --bits 10 --crf 33")
    assert video_format(result) == ("h264", 10)
    assert b"crf=33.0" in Path(result).read_bytes()  # x264 records its settings


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("synth clip.mkv -o out.mkv --crf 20", "with --crf: the suffix must be one of .mp4"),
        ("synth clip.mkv -o out.mp4 --crf 52", "--crf must be 0 to 51"),
        ("synth clip.mkv -o out.webm --crf -1", "--crf must be"),
        ("synth clip.mkv -o out.mov --crf 20 --bits 10", "is ProRes"),
        ("synth clip.mkv -o out.mov --bits 16", "at 16 --bits"),
        ("synth clip.mkv -o out.webm --bits 10", "at 10 --bits"),
        ("mix clip.mkv clip.mkv -o out.gif --crf 20", "with --crf"),
        ("mix clip.mkv clip.mkv -o out.safetensors --crf 20", "do not apply"),
        ("between clip.mkv clip.mkv -o out --bits 10", "at 10 --bits"),
        ("fill clip.mkv -o out.gif --size 56x32 --bits 10", "at 10 --bits"),
        ("fill clip.mkv -o out --size 56x32 --crf 10", "with --crf"),
        ("batch clip.mkv -o out --format gif --crf 20", "with --crf"),
        ("compare clip.mkv -o out --bits 16", "at 16 --bits"),
        ("demo -o out --crf 60", "--crf must be 0 to 51"),
    ],
)
def test_what_the_format_lacks_is_refused_before_any_work(run, command, message):
    said = run(command, status=2)
    assert message in said
    assert len(said.splitlines()) == 1
    assert not list(Path().glob("out*"))

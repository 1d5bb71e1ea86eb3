"""Fuzzing of the binary parsers, under caps on time and memory."""

import random
import signal
import tracemalloc
import warnings

import av
import numpy as np
import pytest
import tifffile
from PIL import ImageCms

import torchdt as dt
from tests.io.makers import cropped_movie, motion_photo, with_sound, write_image
from tests.support import water
from torchdt.io.decoders.boxes import Crop, appended_video, container_crop
from torchdt.io.decoders.colour import ColourSpace
from torchdt.io.decoders.packets import packet_check

MAX_SECONDS = 120  # of processor time; it ends a parser that never would
MAX_BYTES = 200e6


@pytest.fixture(autouse=True)
def _capped():
    if not hasattr(signal, "SIGPROF"):
        pytest.skip("the cap on time needs POSIX timers")
    handler = signal.signal(signal.SIGPROF, lambda *_: pytest.fail("a parser hangs"))
    signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS)
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    signal.setitimer(signal.ITIMER_PROF, 0)
    signal.signal(signal.SIGPROF, handler)
    assert peak < MAX_BYTES


def damaged(content, draw):
    content = bytearray(
        content[: draw.randrange(1, len(content))] if draw.random() < 0.3 else content
    )
    for _ in range(draw.randrange(4)):
        place = draw.randrange(min(len(content), draw.choice([200, 1200, len(content)])))
        content[place : place + 4] = draw.choice(
            [b"\0\0\0\0", b"\0\0\0\1", b"\xff" * 4, draw.randbytes(4)]
        )
    return bytes(content)


@pytest.mark.parametrize("name", ["a.mov", "a.webm", "a.jpg"])
def test_the_parsers_survive_any_damage(tmp_path, name):
    (motion_photo if name == "a.jpg" else cropped_movie)(path := tmp_path / name)
    content, draw, found = path.read_bytes(), random.Random(0), set()
    for _ in range(500):
        path.write_bytes(damaged(content, draw))
        crop = container_crop(path, 0, 0, (32, 48))
        assert min(crop) >= 0
        assert crop.top + crop.bottom < 32
        found.add(crop != Crop() or appended_video(path) is not None)
    assert found == {False, True}


@pytest.mark.parametrize("name", ["a.exr", "a.dpx", "a.tif"])
def test_a_damaged_image_is_read_or_refused_by_name(tmp_path, name):
    write_image(path := tmp_path / name, water(1)[0])
    content, draw, refusals = path.read_bytes(), random.Random(0), []
    for _ in range(60):
        path.write_bytes(damaged(content, draw))
        try:
            with warnings.catch_warnings(action="ignore"):
                assert dt.read_video(tmp_path).isfinite().all()
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 5
    assert all(name in text for text in refusals)


def test_a_tiff_tag_of_the_wrong_type_is_refused_by_name(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.zeros((4, 4), np.uint8))
    strip_offsets_as_long, as_text = b"\x11\x01\x04\x00", b"\x11\x01\x02\x00"
    path.write_bytes(path.read_bytes().replace(strip_offsets_as_long, as_text))
    with pytest.raises(ValueError, match=r"a\.tif is not a readable"):
        dt.read_video(path)


def test_a_damaged_colour_profile_leaves_the_colours_finite():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    colours, draw = np.full((2, 2, 3), 30_000, np.uint16), random.Random(0)
    for _ in range(200):
        shown = ColourSpace(profile=damaged(profile, draw)).to_srgb(colours)
        assert shown.shape == colours.shape
        assert np.isfinite(shown).all()


@pytest.mark.parametrize("codec", ["h264", "hevc", "mpeg2video", "mpeg4", "vp9"])
def test_a_damaged_packet_is_accepted_or_not(tmp_path, codec):
    dt.write_video(tmp_path / "a.mp4", water(2))
    with av.open(tmp_path / "a.mp4") as container:
        extradata = container.streams.video[0].codec_context.extradata
        packet = bytes(next(container.demux(video=0)))
    draw = random.Random(0)
    checks = (packet_check(codec, damaged(extradata, draw)) for _ in range(300))
    verdicts = {check(damaged(packet, draw), True) for check in checks}
    assert verdicts == {False, True} if codec == "h264" else False in verdicts


@pytest.mark.slow
@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "aac"), ("a.mkv", "flac")])
def test_a_clip_with_damaged_sound_is_filled_or_refused_by_name(tmp_path, name, codec):
    samples = np.random.default_rng(0).normal(0, 0.1, (1, 4000))
    with_sound(path := tmp_path / name, samples, 16_000, codec, frames=6)
    content, draw, refusals = path.read_bytes(), random.Random(0), []
    for _ in range(8):
        path.write_bytes(damaged(content, draw))
        try:
            with warnings.catch_warnings(action="ignore"):
                dt.workflows.fill(path, tmp_path / "b.webm", size=(32, 56), force=True)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) < 8
    assert all(name in text for text in refusals)

"""Colours are read as a player shows them. The files are made from the standards' equations."""

import struct
import subprocess
import sys
import zlib
from io import BytesIO

import av
import numpy as np
import pytest
import torch
from PIL import Image, ImageCms
from torch.testing import assert_close

import torchdt as dt

ORANGE = np.array([200, 100, 50]) / 255
# From linear sRGB, as given in ITU-R BT.2087 and CSS Color 4.
TO_2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])
TO_P3 = np.array([[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]])
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
SWAPPED = SRGB.replace(b"rXYZ", b"____").replace(b"bXYZ", b"rXYZ").replace(b"____", b"bXYZ")


def light(signal):
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def signal(light):
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def pq(nits):
    y = (nits / 10_000) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * y) / (1 + 18.6875 * y)) ** 78.84375


def hlg(nits):
    scene = (nits / 1000) ** (1 / 1.2)
    upper = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    return np.where(scene <= 1 / 12, np.sqrt(3 * scene), upper)


def tagged(path, pixels, primaries, transfer):
    """Write `(H, W, 3)` in [0, 1] as lossless 16-bit video."""
    with av.open(path, "w") as container:
        stream = container.add_stream("ffv1", 25, width=pixels.shape[1], height=len(pixels))
        stream.codec_context.pix_fmt = "gbrp16le"
        stream.codec_context.color_primaries, stream.codec_context.color_trc = primaries, transfer
        frame = av.VideoFrame.from_ndarray((65535 * pixels).round().astype(np.uint16), "rgb48le")
        container.mux(stream.encode(frame) + stream.encode())
    return path


def flat(colour):
    return np.tile(colour, (8, 8, 1))


def colour_of(path):
    return 255 * dt.read_video(path)[0, :, 4, 4].numpy()


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png16(path, pixels, *extra):
    """Write a 16-bit PNG with more chunks after its header."""
    dt.write_video(path, torch.tensor(pixels).permute(2, 0, 1)[None], bits=16, overwrite=True)
    content = path.read_bytes()
    path.write_bytes(content[:33] + b"".join(chunk(*pair) for pair in extra) + content[33:])
    return path


def embedded(profile):
    return b"iCCP", b"name\0\0" + zlib.compress(profile)


def with_curve(curve, names=b"rgb"):
    """sRGB's profile, with another tone curve."""
    profile = bytearray(SRGB + curve)
    for name, old in zip(names, b"rgb", strict=False):
        offset = profile.index(bytes([old]) + b"TRC")
        struct.pack_into(">4s2I", profile, offset, bytes([name]) + b"TRC", len(SRGB), len(curve))
    struct.pack_into(">I", profile, 0, len(profile))
    return bytes(profile)


@pytest.mark.parametrize(("primaries", "matrix"), [(12, TO_P3), (9, TO_2020)])
def test_a_wide_gamut_is_converted(tmp_path, primaries, matrix):
    stored = flat(signal(matrix @ light(ORANGE)))
    assert np.allclose(
        colour_of(tagged(tmp_path / "a.mkv", stored, primaries, 1)), 255 * ORANGE, atol=0.5
    )
    path = png16(tmp_path / "a.png", stored, (b"cICP", bytes([primaries, 13, 0, 1])))
    assert np.allclose(colour_of(path), 255 * ORANGE, atol=0.5)


def test_the_tags_of_an_avif_are_applied(tmp_path):
    stored = (255 * flat(signal(TO_P3 @ light(ORANGE)))).round().astype(np.uint8)
    Image.fromarray(stored).save(file := BytesIO(), "AVIF", quality=100)
    content = file.getvalue().replace(b"nclx\0\x01", b"nclx\0\x0c")
    (tmp_path / "a.avif").write_bytes(content)
    assert np.allclose(colour_of(tmp_path / "a.avif"), 255 * ORANGE, atol=3)


@pytest.mark.parametrize(("transfer", "encode"), [(16, pq), (18, hlg)])
def test_hdr_keeps_its_colours_and_rolls_its_highlights_off(tmp_path, transfer, encode):
    path = tagged(tmp_path / "a.mkv", flat(encode(203 * TO_2020 @ light(ORANGE))), 9, transfer)
    with pytest.warns(UserWarning, match="is HDR"):
        assert np.allclose(colour_of(path), 255 * ORANGE, atol=4)
    nits = np.array([0, 20, 100, 203, 300, 500, 700, 1000.0])
    path = tagged(tmp_path / "b.mkv", np.tile(encode(nits)[:, None], (8, 1, 3)), 9, transfer)
    with pytest.warns(UserWarning, match="is HDR"):
        ramp = dt.read_video(path)[0, 1, 0]
    assert_close(ramp[:3] ** 2.2, torch.tensor(nits[:3] / 203).float(), atol=2e-3, rtol=0)
    assert (ramp.diff() > 0.005).all()
    assert 0.85 < ramp[3] < ramp[-1] < 1


def test_a_profile_at_sixteen_bits_crashes_nothing_and_costs_no_precision(tmp_path):
    pixels = np.random.default_rng(0).random((8, 8, 3))
    path = png16(tmp_path / "a.png", pixels, embedded(SRGB))
    with av.open(tmp_path / "a.mov", "w") as container:  # the same image as a movie
        stream = container.add_stream("png", 25, width=8, height=8, pix_fmt="rgb48be")
        for index in range(3):
            packet = av.Packet(png16(tmp_path / "b.png", pixels, embedded(SWAPPED)).read_bytes())
            packet.stream, packet.pts, packet.dts, packet.duration = stream, index, index, 1
            packet.time_base, packet.is_keyframe = 1 / stream.codec_context.rate, True
            container.mux(packet)
    script = "import gc, sys, torchdt as dt; [dt.read_video(p) for p in sys.argv[1:]]; gc.collect()"
    subprocess.run([sys.executable, "-c", script, path, tmp_path / "a.mov"], check=True)
    expected = torch.tensor(pixels).float().permute(2, 0, 1)
    assert_close(dt.read_video(path)[0], expected, atol=1e-4, rtol=0)
    assert_close(dt.read_video(tmp_path / "a.mov")[2], expected.flip(0), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "curve",
    [
        b"curv\0\0\0\0" + struct.pack(">IH2x", 1, round(1.8 * 256)),
        b"curv\0\0\0\0" + struct.pack(">I", 0),
        b"curv\0\0\0\0" + struct.pack(">I4H", 4, 0, 9000, 30000, 65535),
        b"para\0\0\0\0" + struct.pack(">H2xi", 0, round(2.6 * 65536)),
        b"para\0\0\0\0" + struct.pack(">H2x3i", 1, 2 * 65536, 72090, -6554),
    ],
)
def test_a_tone_curve_at_sixteen_bits_agrees_with_littlecms(tmp_path, curve):
    levels = np.random.default_rng(0).integers(0, 256, (8, 8, 3), np.uint8)
    Image.fromarray(levels).save(tmp_path / "b.png", icc_profile=with_curve(curve))
    expected = dt.read_video(tmp_path / "b.png")
    assert (255 * expected[0].permute(1, 2, 0) - torch.tensor(levels)).abs().max() > 10
    deep = dt.read_video(png16(tmp_path / "a.png", levels / 255, embedded(with_curve(curve))))
    assert_close(deep, expected, atol=1.5 / 255, rtol=0)


def test_the_profile_of_a_grey_a_palette_or_a_transparent_image_is_applied(tmp_path):
    linear = with_curve(b"curv" + bytes(8), b"k")
    Image.new("L", (8, 8), 64).save(tmp_path / "grey.png", icc_profile=linear)
    assert np.allclose(colour_of(tmp_path / "grey.png"), 255 * signal(64 / 255), atol=0.1)
    image = Image.new("RGBA", (8, 8), (255, 0, 0, 51))
    for name, saved in {"palette.png": image.quantize(), "a.tif": image}.items():
        saved.save(tmp_path / name, icc_profile=SWAPPED)
        assert np.allclose(colour_of(tmp_path / name), [0, 0, 51], atol=1)


@pytest.mark.parametrize("profile", [b"no profile", SRGB[:200], with_curve(b"para" + b"\xff" * 9)])
def test_a_broken_profile_is_ignored(tmp_path, profile):
    path = png16(tmp_path / "a.png", flat(ORANGE), embedded(profile))
    assert np.allclose(colour_of(path), 255 * ORANGE, atol=0.01)

"""Photographs as phones write them, and damage to stills of every format."""

import struct
import subprocess
import sys
import warnings
from fractions import Fraction
from io import BytesIO

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from numpy.testing import assert_allclose
from PIL import Image

import torchdt as dt
from tests.io.makers import write_image
from tests.io.test_colour import ORANGE, TO_P3, light, signal
from tests.io.test_traits import pictures
from tests.support import data, water
from torchdt.io.masks import hole_detector

TILES = np.array([[0.8, 0.4, 0.2], [0.2, 0.6, 0.3], [0.1, 0.3, 0.9], [0.5, 0.5, 0.5]])


def box(name, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), name) + b"".join(parts)


def hevc_tile(colour, layout):
    """Return the decoder's configuration and the data of a flat tile of 64×64."""
    with av.open(file := BytesIO(), "w", "mp4") as container:
        options = {"x265-params": "log-level=none:qp=4:info=0:bframes=0"}
        stream = container.add_stream("libx265", 25, options, width=64, height=64, pix_fmt=layout)
        levels = np.tile((65535 * colour).astype(np.uint16), (64, 64, 1))
        container.mux(stream.encode(av.VideoFrame.from_ndarray(levels, "rgb48le")))
        container.mux(stream.encode())
    with av.open(BytesIO(file.getvalue())) as container:
        return container.streams.video[0].codec_context.extradata, bytes(next(container.demux()))


def tiled_heic(path, colours=TILES, layout="yuv420p", primaries=1, turns=0):
    """Write a photograph of 128×96 as a grid of four tiles (ISO/IEC 23008-12)."""
    configurations, tiles = zip(*(hevc_tile(colour, layout) for colour in colours), strict=True)
    items, version = [struct.pack(">4B2H", 0, 0, 1, 1, 128, 96), *tiles], bytes(4)
    properties = [
        box(b"ispe", version, struct.pack(">2I", 128, 96)),
        box(b"colr", b"nclx", struct.pack(">3HB", primaries, 13, 6, 0)),
        box(b"irot", bytes([turns])),
        box(b"ispe", version, struct.pack(">2I", 64, 64)),
        box(b"hvcC", configurations[0]),
    ]
    uses = [struct.pack(">H4B", n, 3, *((1, 2, 3) if n == 1 else (5, 4, 2))) for n in range(1, 6)]
    kinds = [
        box(b"infe", b"\2\0\0\0", struct.pack(">2H4sx", n, 0, b"grid" if n == 1 else b"hvc1"))
        for n in range(1, 6)
    ]
    brands = box(b"ftyp", b"heic", version, b"mif1heic")
    starts = np.cumsum([len(brands) + 8, *map(len, items)])
    places = [struct.pack(">3H2I", n + 1, 0, 1, starts[n], len(x)) for n, x in enumerate(items)]
    meta = [
        box(b"hdlr", bytes(8), b"pict", bytes(13)),
        box(b"pitm", version, b"\0\1"),
        box(b"iloc", version, b"\x44\0\0\5", *places),
        box(b"iinf", version, b"\0\5", *kinds),
        box(b"iref", version, box(b"dimg", struct.pack(">6H", 1, 4, 2, 3, 4, 5))),
        box(b"iprp", box(b"ipco", *properties), box(b"ipma", version, b"\0\0\0\5", *uses)),
    ]
    path.write_bytes(brands + box(b"mdat", *items) + box(b"meta", version, *meta))
    return path


@pytest.mark.parametrize(("layout", "turns"), [("yuv420p", 0), ("yuv420p10le", 3)])
def test_a_tiled_heic_is_one_upright_still(tmp_path, layout, turns):
    video = dt.read_video(tiled_heic(tmp_path / "a.heic", layout=layout, turns=turns))
    (stored,) = video.rot90(-turns, (2, 3))
    assert stored.shape == (3, 96, 128)
    assert_allclose(stored[:, 20::64, 20::64].flatten(1).T, TILES, atol=0.015)


def test_heic_frames_in_display_p3_are_a_clip_in_srgb(tmp_path):
    (folder := tmp_path / "sea/burst").mkdir(parents=True)
    tiled_heic(folder / "IMG_1.HEIC", [signal(TO_P3 @ light(ORANGE))] * 4, primaries=12)
    (folder / "IMG_2.HEIC").write_bytes((folder / "IMG_1.HEIC").read_bytes())
    assert dt.probe(folder)[:2] == (2, (96, 128))
    clip, _ = dt.datasets.ClipFolder(tmp_path, 2)[0]
    assert_allclose(clip.mean((0, 2, 3)), ORANGE, atol=0.015)


@pytest.mark.parametrize("bits", [10, 12])
def test_a_deep_avif_with_alpha_keeps_its_precision(tmp_path, bits):
    levels = np.random.default_rng(0).integers(2**bits, size=(16, 24, 4), dtype=np.uint16)
    content = imagecodecs.avif_encode(levels, 100, bitspersample=bits)
    (path := tmp_path / "a.avif").write_bytes(content)
    assert_allclose(
        dt.read_video(path, alpha=True)[0].permute(1, 2, 0) * (2**bits - 1), levels, 1e-5
    )


def test_a_gain_map_of_the_photographs_size_is_no_frame(tmp_path):
    photo, path = pictures(1)[0], tmp_path / "a.jpg"
    photo.save(tmp_path / "plain.jpg")
    xmp = b'<rdf:Description hdrgm:Version="1.0"/>'
    photo.save(path, "MPO", save_all=True, append_images=[Image.new("L", photo.size)], xmp=xmp)
    assert torch.equal(dt.read_video(path), dt.read_video(tmp_path / "plain.jpg"))
    assert dt.probe(path).frames == 1


@pytest.mark.parametrize("name", ["a.jpg", "a.heic"])
@pytest.mark.parametrize("frames", [12, 60])
def test_a_motion_photo_gives_its_video_and_not_its_large_previews(tmp_path, name, frames):
    with av.open(movie := BytesIO(), "w", "mp4") as container:
        previews = container.add_stream("mpeg4", 3, width=128, height=96)
        video = container.add_stream("mpeg4", 30, width=64, height=48)
        for stream, count in ((previews, frames // 4), (video, frames)):
            for index, image in enumerate(
                pictures(count, (stream.codec_context.height, stream.codec_context.width))
            ):
                frame = av.VideoFrame.from_image(image)
                frame.pts, frame.time_base = index, Fraction(1, 3 if stream is previews else 30)
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
    (path := tmp_path / "sea" / name).parent.mkdir()
    tiled_heic(path) if name == "a.heic" else pictures(1, (96, 128))[0].save(path)
    path.write_bytes(path.read_bytes() + box(b"mpvd", movie.getvalue()))
    with pytest.warns(UserWarning, match="its still is read"):
        assert dt.read_video(path).shape == (1, 3, 96, 128)
    with pytest.warns(UserWarning, match="its video is used|the one of 64x48"):
        assert dt.datasets.ClipFolder(tmp_path, frames)[0][0].shape == (frames, 3, 48, 64)


@pytest.mark.parametrize(
    "name",
    [
        *("a.png", "deep.png", "a.jpg", "a.webp", "a.avif", "deep.avif", "a.tga", "a.bmp"),
        *("a.ppm", "a.tif", "a.dpx", "a.heic", "a.gif", "a.apng"),
    ],
)
def test_a_truncated_image_is_never_silently_wrong(tmp_path, name):
    path, clip = tmp_path / name, water(4 if name in ("a.gif", "a.apng") else 1, (32, 48))
    if name == "a.heic":
        tiled_heic(path)
    elif name == "a.dpx":
        write_image(path, clip[0])
    elif name == "deep.avif":
        levels = (1023 * clip[0].permute(1, 2, 0).numpy()).astype(np.uint16, order="C")
        path.write_bytes(imagecodecs.avif_encode(levels, bitspersample=10))
    else:
        dt.write_video(path, clip, bits=16 if name == "deep.png" else 8)
    whole, content = dt.read_video(path), path.read_bytes()
    for kept in np.linspace(0.02, 0.99, 25):
        path.write_bytes(content[: int(kept * len(content))])
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                is_intact = torch.equal(dt.read_video(path), whole)
            except ValueError as error:
                is_intact, said = False, [error]
        assert is_intact or any(name in str(notice) for notice in said), kept


@pytest.mark.slow
def test_a_formats_library_is_imported_only_for_its_files(tmp_path):
    pictures(1)[0].save(path := tmp_path / "a.png")
    script = (
        "import sys, torchdt as dt; dt.read_video(sys.argv[1]); "
        "assert not {'OpenEXR', 'tifffile', 'pi_heif', 'imagecodecs'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)


@pytest.mark.clips
@pytest.mark.filterwarnings("ignore:.*(motion photo|video streams)")
def test_the_reported_photographs_give_their_right_results(tmp_path):
    for name in ("tiled_photo.heic", "gain_map.jpg"):
        assert dt.read_video(data(f"reported/{name}")).shape == (1, 3, 96, 128)
    (tmp_path / "sea").mkdir()
    (tmp_path / "sea/a.jpg").write_bytes(
        data("reported/motion_photo_preview_first.jpg").read_bytes()
    )
    assert dt.datasets.ClipFolder(tmp_path, 27)[0][0].shape == (27, 3, 48, 64)


@pytest.mark.parametrize("name", ["mask.exr", "mask.tif"])
def test_a_float_image_is_a_mask(tmp_path, name):
    mask, image = torch.zeros(3, 20, 28), water(1)[0]
    mask[:, 4:9, 6:15] = 1
    write_image(path := tmp_path / name, mask)
    marks = hole_detector(path, 0, None, torch.cat([image, torch.ones(1, 20, 28)]), "filled")
    assert torch.equal(marks(dt.read_video(path, alpha=True)[0]), mask[0] > 0)


def test_a_batch_finds_a_heic_and_a_stack_of_floats(tmp_path):
    (folder := tmp_path / "in").mkdir()
    tiled_heic(folder / "photo.heic")
    pages = water(8).permute(0, 2, 3, 1).numpy()
    tifffile.imwrite(folder / "stack.tif", pages, photometric="rgb", bigtiff=True)
    with warnings.catch_warnings(action="ignore"):
        dt.workflows.batch(folder, tmp_path / "out", frames=3, method="spot")
    sizes = {path.stem: dt.probe(path).size for path in (tmp_path / "out").glob("*.mp4")}
    assert sizes == {"photo.heic": (96, 128), "stack.tif": (20, 28)}

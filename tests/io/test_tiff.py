"""TIFF files, written by tifffile and by Pillow."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image, ImageOps

import torchdt as dt
from tests.support import data

WHITES = {"u1": 255, "u2": 65535, "u4": 2**32 - 1, "i2": 32767, "f2": 1, "f4": 1, "f8": 1}


def noise(dtype="u2", pages=1, depth=3):
    values = np.random.default_rng(0).random((pages, 20, 40, depth))
    return (values * WHITES[dtype]).astype(dtype)


def read(path, **options):
    return dt.read_video(path, **options).permute(0, 2, 3, 1).numpy()


@pytest.mark.parametrize("dtype", WHITES)
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("tile", [None, (16, 16)])
@pytest.mark.parametrize("planes", ["contig", "separate"])
def test_every_layout_gives_what_tifffile_stored(tmp_path, dtype, order, tile, planes):
    values, path = noise(dtype, pages=2), tmp_path / "a.tif"
    stored = np.moveaxis(values, 3, 1) if planes == "separate" else values
    options = {"byteorder": order, "tile": tile, "planarconfig": planes}
    tifffile.imwrite(path, stored, photometric="rgb", **options)
    assert_allclose(read(path), values / WHITES[dtype], atol=1e-6)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("compression", ["lzw", "zlib", "packbits", "zstd", "lzma"])
def test_a_compressed_bigtiff_is_exact(tmp_path, dtype, compression):
    values, path = noise(dtype, pages=3, depth=1), tmp_path / "a.tif"
    options = {"compression": compression, "predictor": compression != "packbits", "bigtiff": True}
    tifffile.imwrite(path, values[..., 0], photometric="minisblack", **options)
    assert_allclose(read(path), values / WHITES[dtype], atol=1e-6)
    assert dt.probe(path)[:2] == (3, (20, 40))


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        *((mode, "tiff_lzw") for mode in ("1", "L", "LA", "P", "RGBA", "CMYK", "LAB", "YCbCr")),
        *(("1", "group4"), ("RGB", "jpeg"), ("YCbCr", "jpeg")),
    ],
)
def test_every_colour_model_agrees_with_pillow(tmp_path, mode, compression):
    image = Image.fromarray(noise("u1")[0]).convert(mode)
    image.save(path := tmp_path / "a.tif", compression=compression)
    with Image.open(path) as image:
        expected = np.asarray(image.convert("RGBA"))
    assert_allclose(255 * read(path, alpha=True)[0], expected, atol=1)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_orientation_agrees_with_pillow(tmp_path, orientation):
    values, path = noise("u1")[0], tmp_path / "a.tif"
    tifffile.imwrite(path, values, extratags=[(274, "H", 1, orientation)])
    image = Image.fromarray(values)
    image.getexif()[274] = orientation
    assert_allclose(255 * read(path)[0], ImageOps.exif_transpose(image), atol=1e-3)


def test_four_bits_may_count_down_from_white(tmp_path):
    Image.fromarray(np.uint8([[0x0F, 0x5A]])).save(path := tmp_path / "a.tif")
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name, value in {"ImageWidth": 4, "BitsPerSample": 4, 262: 0}.items():
            tiff.pages[0].tags[name].overwrite(value)
    assert_allclose(read(path).ravel(), [1, 0, 2 / 3, 1 / 3], atol=1e-6)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize(
    ("kind", "alpha", "over_black"),
    [
        ("assocalpha", 0.8, 0.4),
        ("assocalpha", 0, 0.4),
        ("unassalpha", 0.8, 0.32),
        ("unspecified", 0, 0.4),
    ],
)
def test_a_fourth_sample_means_what_its_tag_says(tmp_path, dtype, kind, alpha, over_black):
    values = (np.tile([0.4, 0.4, 0.4, alpha], (8, 8, 1)) * WHITES[dtype]).astype(dtype)
    tifffile.imwrite(path := tmp_path / "a.tif", values, photometric="rgb", extrasamples=[kind])
    assert_allclose(read(path), over_black, atol=1e-6)


def test_thumbnails_are_no_frames_and_stacks_are_clips_of_their_own(tmp_path):
    (folder := tmp_path / "sea/takes").mkdir(parents=True)
    for name in ("1.tif", "2.tif"):
        with tifffile.TiffWriter(folder / name, bigtiff=True) as tiff:
            for page in noise("f4", pages=3):
                tiff.write(page, photometric="rgb")
                tiff.write(page[::2, ::2], photometric="rgb", subfiletype=1)
    assert_allclose(read(folder / "1.tif"), noise("f4", pages=3))
    assert len(dt.datasets.ClipFolder(tmp_path, 3).samples) == 2


@pytest.mark.parametrize("compression", [None, "lzw", "jpeg"])
@pytest.mark.parametrize("kept", [0.4, 0.5, 0.7, 0.95])
def test_a_truncated_stack_gives_its_intact_pages(tmp_path, compression, kept):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise("u1", pages=6), photometric="rgb", compression=compression)
    whole = read(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.warns(UserWarning, match="truncated or damaged"):
        pages = read(path)
    assert len(pages) < 6
    assert np.array_equal(pages, whole[: len(pages)])


def test_a_missing_tile_is_an_error(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", noise()[0], tile=(16, 16))
    with tifffile.TiffFile(path, mode="r+") as tiff:
        counts = tiff.pages[0].tags["TileByteCounts"]
        counts.overwrite((0, *counts.value[1:]))
    with pytest.raises(ValueError, match=r"a\.tif .* pixels are missing"):
        read(path)


@pytest.mark.clips
def test_the_reported_files_give_their_right_results():
    expected = tifffile.imread(data("reported/tiled16.tif")) / 65535
    for name in ("tiled16", "planar16"):
        assert_allclose(read(data(f"reported/{name}.tif"))[0], expected, atol=1e-6)
    for name in ("float16", "premultiplied16"):
        assert_allclose(read(data(f"reported/{name}.tif")), 0.4, atol=1e-3)

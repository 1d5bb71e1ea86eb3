"""OpenEXR files, written by the format's own library."""

import numpy as np
import OpenEXR
import pytest
import torch
from numpy.testing import assert_allclose

import torchdt as dt
from tests.io.test_colour import light, signal
from tests.support import data
from torchdt.io.decoders.exr import read_layer

FIRE = np.array([0.8, 0.3, 0.05])
SHOWN = 0.906, 0.584, 0.248
AP0 = 0.7347, 0.2653, 0.0, 1.0, 0.0001, -0.077, 0.32168, 0.33767
# From linear sRGB, as in the ACES reference configuration of OpenColorIO.
TO_AP0 = np.array([[0.4396, 0.383, 0.1774], [0.0898, 0.8134, 0.0968], [0.0175, 0.1115, 0.8709]])
TO_AP1 = np.array([[0.6131, 0.3395, 0.0474], [0.0702, 0.9164, 0.0135], [0.0206, 0.1096, 0.8698]])
COMPRESSIONS = ["NO", "RLE", "ZIPS", "ZIP", "PIZ", "PXR24", "B44", "B44A", "DWAA", "DWAB"]


def channels(values, names="RGBA", layer="", dtype="f4"):
    planes = np.moveaxis(values, 2, 0)
    return {layer + n: np.ascontiguousarray(x, dtype) for n, x in zip(names, planes, strict=False)}


def write(path, planes, **header):
    OpenEXR.File(header, planes).write(str(path))
    return path


def noise(depth=3):
    return 0.8 * np.random.default_rng(0).random((40, 24, depth))


def flat(colour):
    return np.tile(colour, (8, 8, 1))


def read(path, **options):
    return dt.read_video(path, **options)[0].permute(1, 2, 0).numpy()


@pytest.mark.parametrize("compression", COMPRESSIONS)
@pytest.mark.parametrize(("dtype", "tiled"), [("f2", False), ("f4", False), ("f2", True)])
def test_every_compression_agrees_with_openexr(tmp_path, compression, dtype, tiled):
    header = {"compression": getattr(OpenEXR, f"{compression}_COMPRESSION")}
    if tiled:
        header |= {"type": OpenEXR.tiledimage, "tiles": OpenEXR.TileDescription()}
    path = write(tmp_path / "a.exr", channels(noise() / 2, dtype=dtype), **header)
    stored = OpenEXR.File(str(path)).channels()["RGB"].pixels
    assert read_layer(path).values.dtype == dtype
    assert np.array_equal(read_layer(path).values, stored)
    assert_allclose(read(path), signal(stored.astype(float)), atol=1e-5)


@pytest.mark.parametrize("corner", [(0, 0), (3, 5), (-4, -7), (20, -30), (100, 0)])
def test_the_display_window_is_shown(tmp_path, corner):
    windows = {
        "dataWindow": (np.int32(corner), np.int32(np.add(corner, (23, 39)))),
        "displayWindow": (np.int32([-2, 1]), np.int32([29, 20])),
    }
    path = write(tmp_path / "a.exr", channels(noise()), **windows)
    plane, (x, y) = np.zeros((300, 300, 3)), np.add(corner, 100)
    plane[y : y + 40, x : x + 24] = signal(noise())
    assert_allclose(read(path), plane[101:121, 98:130], atol=1e-5)
    assert dt.probe(path).size == (20, 32)


def test_emitted_light_shows_at_every_alpha(tmp_path):
    alpha = np.linspace(0, 1, 64).reshape(8, 8, 1)
    (folder := tmp_path / "fire/shot").mkdir(parents=True)
    for name in ("1.exr", "2.exr"):
        path = write(folder / name, channels(np.dstack([flat(FIRE), alpha])))
    assert_allclose(read(path), flat(SHOWN), atol=1e-3)
    clip = dt.datasets.ClipFolder(tmp_path, 2)[0][0]
    assert_allclose(clip[1].permute(1, 2, 0), flat(SHOWN), atol=1e-3)
    assert dt.probe(folder).alpha

    colours, kept = np.split(read(folder, alpha=True), [3], 2)
    assert_allclose((colours * kept)[0, 0], SHOWN, atol=0.005)
    assert_allclose(kept[alpha >= 0.8], alpha[alpha >= 0.8], atol=1e-6)
    assert (light(colours) * kept >= FIRE - 1e-5).all()


@pytest.mark.parametrize(
    ("header", "matrix"),
    [({"chromaticities": AP0}, TO_AP0), ({"colorInteropID": "lin_ap1_scene"}, TO_AP1)],
)
def test_aces_is_converted_and_its_white_is_no_highlight(tmp_path, header, matrix):
    path = write(tmp_path / "a.exr", channels(flat(matrix @ FIRE)), **header)
    assert_allclose(read(path), flat(SHOWN), atol=2e-3)
    assert_allclose(read(write(path, channels(flat([1, 1, 1])), **header)), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("layer", "names"),
    [("", "RGB"), ("ViewLayer.Combined.", "RGB"), ("rgba.", ["red", "green", "blue"])],
)
def test_the_finished_picture_is_found_among_layers_and_parts(tmp_path, layer, names):
    others = channels(flat([0.1] * 3), layer="Albedo.") | channels(flat([9] * 3), "XYZ", "Normal.")
    main = channels(flat(FIRE), names, layer)
    assert_allclose(read(write(tmp_path / "a.exr", others | main)), flat(SHOWN), atol=1e-3)
    parts = [OpenEXR.Part({}, others, "passes"), OpenEXR.Part({}, main, "main")]
    OpenEXR.File(parts).write(str(tmp_path / "b.exr"))
    assert_allclose(read(tmp_path / "b.exr"), flat(SHOWN), atol=1e-3)


def test_a_guessed_layer_is_named_and_data_alone_is_refused(tmp_path):
    planes = channels(flat(FIRE), layer="fire.") | channels(flat([0] * 3), layer="smoke.")
    with pytest.warns(UserWarning, match="'fire' is read"):
        assert_allclose(read(write(tmp_path / "a.exr", planes)), flat(SHOWN), atol=1e-3)
    with pytest.raises(ValueError, match=r"b\.exr .* no RGB or grey layer"):
        read(write(tmp_path / "b.exr", channels(noise(), "XYZ")))


@pytest.mark.parametrize("name", ["Y", "A", "matte.R"])
def test_a_single_channel_is_grey(tmp_path, name):
    path = write(tmp_path / "a.exr", channels(noise(1), [name]), pixelAspectRatio=2.0)
    assert_allclose(read(path), signal(noise(1)), atol=1e-5)
    assert dt.probe(path).aspect == 2


@pytest.mark.parametrize("compression", ["NO", "ZIP", "PIZ"])
@pytest.mark.parametrize("kept", [0.01, 0.6, 0.9, 0.99])
def test_a_truncated_frame_is_refused_by_name(tmp_path, compression, kept):
    for name in ("1.exr", "2.exr"):
        method = getattr(OpenEXR, f"{compression}_COMPRESSION")
        path = write(tmp_path / name, channels(noise()), compression=method)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    for reader, source in ((dt.read_video, path), (dt.read_video, tmp_path), (dt.probe, tmp_path)):
        with pytest.raises(ValueError, match=r"2\.exr is not a readable image"):
            reader(source)


def test_damaged_chromaticities_are_refused(tmp_path):
    path = write(tmp_path / "a.exr", channels(noise()), chromaticities=(np.nan, *AP0[1:]))
    with pytest.raises(ValueError, match=r"a\.exr .* chromaticities"):
        read(path)


@pytest.mark.clips
@pytest.mark.parametrize("name", ["emissive", "aces", "multilayer"])
def test_a_reported_file_has_the_colour_of_fire(name):
    video = dt.read_video(data(f"reported/{name}.exr"))
    assert (video - torch.tensor(SHOWN).view(3, 1, 1)).abs().max() < 2e-3

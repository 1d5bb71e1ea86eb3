"""`fill` changes the hole, and carries all else across. PyAV and each format's library check it."""

import re
import shutil
import warnings
from fractions import Fraction
from pathlib import Path

import av
import imagecodecs
import numpy as np
import OpenEXR
import pytest
import tifffile
import torch
from kornia.geometry import warp_perspective
from PIL import ExifTags, Image, ImageCms, PngImagePlugin

import torchdt as dt
from tests.io.makers import write_image
from tests.support import seeded, shaken, valley, water
from torchdt.editing.timing import advanced

SIZE, HOLE = (16, 24), (slice(4, 10), slice(8, 14))
TICKS = 0, 1, 2, 5, 6  # of 1/25 s; the last frame lasts for 4 more
TIMES = [tick / 25 for tick in (*TICKS, 10)]
HLG = {"colorspace": 9, "color_primaries": 9, "color_trc": 18, "color_range": 1}
FULL_601 = {"colorspace": 5, "color_primaries": 5, "color_trc": 6, "color_range": 2}
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PROFILE = PROFILE.replace(b"rXYZ", b"----").replace(b"gXYZ", b"rXYZ").replace(b"----", b"gXYZ")
COPYRIGHT = ExifTags.Base.Copyright


def picture(frames=5, size=SIZE):
    """Water with a red square where the hole is."""
    clip = water(frames, size)
    clip[..., 5:9, 9:13] = torch.tensor([0.9, 0.1, 0.1]).view(3, 1, 1)
    return clip


def as_bytes(clip):
    return (255 * clip).round().byte().permute(0, 2, 3, 1).contiguous().numpy()


def write_mask(path="mask.png", size=SIZE, hole=HOLE):
    mask = torch.zeros(1, 1, *size)
    mask[..., *hole] = 1
    dt.write_video(path, mask)
    return ~mask[0, 0].bool().numpy()


def movie(path, codec="libx264", layout="yuv420p", *, ticks=TICKS, tags=None, **extras):
    """Write a movie. `sounds` maps languages to seconds; `prepare` is given the open container."""
    with av.open(path, "w") as container:
        video = container.add_stream(codec, 25, width=SIZE[1], height=SIZE[0], pix_fmt=layout)
        video.codec_context.max_b_frames = 0
        for name, value in (tags or {}).items():
            setattr(video.codec_context, name, value)
        sounds = {}
        for language, seconds in extras.get("sounds", {}).items():
            name = {".webm": "libopus", ".avi": "pcm_s16le"}.get(Path(path).suffix, "aac")
            sounds[stream := container.add_stream(name, 48_000, layout="mono")] = seconds
            stream.metadata["language"] = language
        packets = extras.get("prepare", lambda _: None)(container) or []
        container.metadata["title"] = "Lake"
        for pixels, tick in zip(as_bytes(picture(len(ticks))), ticks, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels).reformat(format=layout)
            for name, value in (tags or {}).items():
                setattr(frame, name, value)
            frame.pts, frame.time_base = tick, Fraction(1, 25)
            packets += video.encode(frame)
        packets += video.encode()
        packets[-1].duration = 4 if ticks == TICKS else 1
        for stream, seconds in sounds.items():
            tone = np.sin(np.arange(round(48_000 * seconds), dtype=np.float32) / 20)[None] / 4
            frame = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
            frame.sample_rate, frame.pts, frame.time_base = 48_000, 0, Fraction(1, 48_000)
            packets += [*stream.encode(frame), *stream.encode()]
        container.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))


def animation(path):
    first, *others = map(Image.fromarray, as_bytes(picture()))
    delays = [round(1000 * step) for step in np.diff(TIMES)]
    first.save(path, save_all=True, append_images=others, duration=delays, lossless=True)


def sequence(folder, suffix, write, frames=3):
    Path(folder).mkdir()
    for number, frame in enumerate(picture(frames), 1001):
        write(Path(folder) / f"shot.{number}{suffix}", frame)


def words(frame):
    return (65535 * frame).round().permute(1, 2, 0).contiguous().numpy().astype(np.uint16)


def deep_png(path, frame):
    path.write_bytes(imagecodecs.png_encode(words(frame)))


def photograph(path, orientation=1, **options):
    exif = Image.Exif()
    exif[COPYRIGHT], exif[ExifTags.Base.Orientation] = "Ann", orientation
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] = "2020:05:06 07:08:09"
    pixels = as_bytes(picture(1))[0]
    pixels = np.rot90(pixels, {1: 0, 6: 1, 3: 2, 8: 3}[orientation])
    Image.fromarray(pixels).save(path, exif=exif.tobytes(), **options)


def filled(source, output, **flags):
    """Fill the hole, and return the notices."""
    with warnings.catch_warnings(record=True, action="always") as notices:
        dt.workflows.fill(source, output, **{"mask": "mask.png", "seed": 0, **flags})
    return [str(notice.message) for notice in notices]


def shown(path):
    with warnings.catch_warnings(action="ignore"):
        return dt.read_video(path).numpy()


def decoded(path):
    with av.open(path) as container:
        return list(container.decode(video=0))


def planes(frame):
    dtype = "<u2" if frame.format.components[0].bits > 8 else "u1"
    return [np.frombuffer(x, dtype).reshape(x.height, -1)[:, : x.width] for x in frame.planes]


def assert_same_outside(source, output, outside):
    for before, after in zip(decoded(source), decoded(output), strict=True):
        assert before.format.name.replace("yuvj", "yuv") == after.format.name
        for a, b in zip(planes(before), planes(after), strict=True):
            kept = outside[:: len(outside) // len(a), :: outside.shape[1] // a.shape[1]]
            assert np.array_equal(a[kept], b[kept])


def times_of(path):
    """When each frame begins, from the first, and when the last ends."""
    if Path(path).suffix in (".gif", ".webp", ".apng"):
        with Image.open(path) as image:
            frames = (image.seek(n) or image.load() for n in range(image.n_frames))
            return np.cumsum([0, *(image.info["duration"] for _ in frames)]) / 1000
    with av.open(path) as container:
        packets = sorted((p for p in container.demux(video=0) if p.size), key=lambda p: p.pts)
        ticks = [*(packet.pts for packet in packets), packets[-1].pts + packets[-1].duration]
        return np.array([float((tick - ticks[0]) * packets[0].time_base) for tick in ticks])


def streams_of(path):
    with av.open(path) as container:
        return [(stream.type, stream.language) for stream in container.streams][1:]


@pytest.fixture
def outside(tmp_path, monkeypatch):
    """Work in a folder that holds `mask.png`, and give the pixels outside its hole."""
    monkeypatch.chdir(tmp_path)
    return write_mask()


SOUNDS = {"eng": 0.4, "spa": 0.4}
INPUTS = {
    "h264.mp4": lambda path: movie(path, tags=FULL_601, sounds=SOUNDS),
    "hlg.mkv": lambda path: movie(path, layout="yuv420p10le", tags=HLG, sounds=SOUNDS),
    "prores.mov": lambda path: movie(path, "prores_ks", "yuv422p10le", sounds=SOUNDS),
    "vp9.webm": lambda path: movie(path, "libvpx-vp9", sounds=SOUNDS),
    "mjpeg.avi": lambda path: movie(path, "mjpeg", "yuvj422p", ticks=range(5)),
    **dict.fromkeys(("a.gif", "a.webp", "a.apng"), animation),
    "png16": lambda path: sequence(path, ".png", deep_png),
    "dpx": lambda path: sequence(path, ".dpx", write_image),
    "exr": lambda path: sequence(path, ".exr", write_image),
    "tiff": lambda path: sequence(path, ".tif", write_image),
    **dict.fromkeys(("a.jpg", "a.png", "a.tif", "a.avif"), photograph),
}
DEEP = {"hlg.mkv": 10, "prores.mov": 10, "dpx": 10, "png16": 16, "exr": 32, "tiff": 32}
MOVIES = ".mp4", ".mov", ".webm", ".mkv"
RARE_STILLS = ".avif", ".bmp", ".tga", ".ppm"
STILLS = (".png", ".tif", ".jpg", *RARE_STILLS)
OUTPUTS = (*MOVIES, ".gif", ".webp", ".apng", "", *STILLS)
MOST_BITS = {".mp4": 10, ".mov": 10, ".mkv": 16, ".apng": 16, ".png": 16, "": 16}
LOSSLESS = ".mkv", ".apng", "", ".png", ".tif", ".bmp", ".tga", ".ppm"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for name, make in INPUTS.items():
        make(folder / name)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "suffix", [pytest.param(x, marks=[pytest.mark.slow] * (x in RARE_STILLS)) for x in OUTPUTS]
)
@pytest.mark.parametrize("name", INPUTS)
def test_all_but_the_hole_is_kept_or_named_in_one_notice(inputs, outside, name, suffix):
    source, output = inputs / name, Path(f"out{suffix}")
    notices = filled(source, output, length=1 if suffix in STILLS else None)
    is_movie, is_photo = source.suffix in (*MOVIES, ".avi"), INPUTS[name] is photograph
    is_timed, has_sound = is_movie or INPUTS[name] is animation, source.suffix in MOVIES
    most_bits = 32 if source.is_dir() and suffix in ("", ".tif") else MOST_BITS.get(suffix, 8)
    expected = {
        "bit depth": DEEP.get(name, 8) > most_bits,
        "HDR": name == "hlg.mkv" and suffix not in MOVIES,
        "sound": has_sound and suffix not in MOVIES,
        "metadata": is_movie and suffix not in MOVIES,
        "frame times": is_timed and name != "mjpeg.avi" and not suffix,
        "EXIF": is_photo and suffix not in (".png", ".tif", ".jpg", ".avif", ".webp"),
    }
    assert len(notices) == any(expected.values()), notices
    assert {word: word in "".join(notices) for word in expected} == expected

    after = shown(output)
    before = shown(source)[: 1 if suffix in STILLS else None]
    assert after.shape == before.shape
    assert (after[:, 0] - after[:, 2])[:, 6:8, 10:12].max() < 0.1  # the red square is gone
    error = np.abs(after - before)[..., ~np.pad(np.ones((10, 10), bool), [(2, 4), (6, 8)])]
    if suffix not in LOSSLESS:
        assert error.mean() < 0.03
    elif is_movie and suffix == ".mkv":
        assert_same_outside(source, output, outside)
    elif suffix == ".apng" or expected["bit depth"] or name in ("hlg.mkv", "exr"):
        assert error.max() < 0.51 / 255 * (1 + (suffix == ".apng"))  # rounded
    else:
        assert np.abs(after - before)[..., outside].max() < 2e-5

    if is_timed and suffix not in ("", *STILLS):
        assert times_of(output) == pytest.approx(times_of(source), abs=0.0011)
    if is_movie and suffix in MOVIES:
        assert streams_of(output) == streams_of(source)
        with av.open(output) as container:
            assert container.metadata["title"] == "Lake"
        a, b = decoded(source)[0], decoded(output)[0]
        for tag in HLG:
            assert (getattr(a, tag) or 1) == (getattr(b, tag) or 1), tag  # no range means limited
        if most_bits > 8 and suffix != ".mov":
            assert b.format.name.replace("j", "") == a.format.name.replace("j", "")
        assert b.format.components[0].bits == min(most_bits, a.format.components[0].bits)
    if source.is_dir() and not suffix:
        assert {x.name for x in output.iterdir()} == {x.name for x in source.iterdir()}
    if is_photo and not expected["EXIF"]:
        with Image.open(output) as image:
            exif = image.getexif()
            assert exif[COPYRIGHT] == "Ann"
            assert "2020:05:06 07:08:09" in exif.get_ifd(ExifTags.IFD.Exif).values()


@pytest.mark.parametrize("layout", ["yuv420p", "yuv422p", "yuv444p"])
def test_lossless_h264_keeps_the_code_values(outside, layout):
    movie("a.mp4", layout=layout, tags=HLG)
    assert filled("a.mp4", "b.mp4", crf=0) == []
    assert_same_outside("a.mp4", "b.mp4", outside)


@pytest.mark.parametrize("layout", ["yuv411p", "yuv420p12le", "gray10le", "gbrp16le", "yuva420p"])
def test_a_rarer_layout_keeps_its_code_values(outside, layout):
    movie("a.mkv", "ffv1", layout)
    filled("a.mkv", "b.mkv", alpha=layout == "yuva420p")
    outside[4:10, 12:16] = False  # the rest of the hole's last chroma samples
    assert_same_outside("a.mkv", "b.mkv", outside)


def test_a_crop_between_chroma_samples_keeps_their_values(outside):
    movie("a.mp4")
    filled("a.mp4", "b.mkv", crop=(13, 19, 1, 3))
    for before, after in zip(decoded("a.mp4"), decoded("b.mkv"), strict=True):
        for a, b in zip(planes(before), planes(after), strict=True):
            full = a.repeat(16 // len(a), 0).repeat(16 // len(a), 1)
            assert np.array_equal(full[1:14, 3:22][outside[1:14, 3:22]], b[outside[1:14, 3:22]])


def with_subtitles(container):
    stream = container.add_mux_stream("subrip", time_base=Fraction(1, 1000))
    stream.metadata["language"] = "fra"
    container.add_attachment("font.ttf", "font/ttf", b"glyphs")
    chapter = {"id": 1, "start": 10, "end": 25, "time_base": Fraction(1, 25), "metadata": {}}
    container.set_chapters(
        [chapter | {"id": 2, "start": 0, "end": 10}, chapter | {"metadata": {"title": "Dusk"}}]
    )
    packet = av.Packet(b"Bonjour")
    packet.stream, packet.time_base, packet.duration = stream, Fraction(1, 1000), 500
    packet.pts = packet.dts = 300
    return [packet]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", MOVIES)
@pytest.mark.parametrize("start", [0, 5])
def test_tracks_subtitles_and_chapters_are_kept(outside, suffix, start):
    movie("a.mkv", ticks=range(25), sounds={"eng": 1, "deu": 1}, prepare=with_subtitles)
    notices = filled("a.mkv", f"b{suffix}", start=start)
    assert [x.partition(" of ")[0] for x in notices] == ["the attachments"] * (suffix != ".mkv")
    assert filled(f"b{suffix}", "c.mkv") == []
    with av.open("a.mkv") as container:
        late = float(container.streams.video[0].start_time / 1000)  # by the lead-in of AAC
    german = "ger" if suffix == ".mov" else "deu"
    for name in (f"b{suffix}", "c.mkv"):
        assert streams_of(name)[:3] == [("audio", "eng"), ("audio", german), ("subtitle", "fra")]
        with av.open(name) as container:
            _, chapter = container.chapters()
            packets = [x for x in container.demux(subtitles=0) if b"Bonjour" in bytes(x)]
            zero = decoded(name)[0].time
        assert chapter["metadata"]["title"] == "Dusk"
        begins = float(chapter["start"] * chapter["time_base"]) - zero
        assert begins == pytest.approx(0.4 - late - start / 25, abs=0.01)
        ((time, duration),) = [(x.pts * x.time_base, x.duration * x.time_base) for x in packets]
        assert (time - zero, duration) == pytest.approx((0.3 - start / 25, 0.5), abs=0.002)


def with_timecode(container):
    container.streams.video[0].metadata["timecode"] = "10:20:30:12"
    container.metadata.update(creation_time="2020-05-06T07:08:09.000000Z", copyright="Ann")


@pytest.mark.parametrize("suffix", MOVIES)
@pytest.mark.parametrize(("start", "timecode"), [(0, "10:20:30:12"), (15, "10:20:31:02")])
def test_timecode_and_metadata_are_kept(outside, suffix, start, timecode):
    movie("a.mov", ticks=range(20), prepare=with_timecode)
    assert filled("a.mov", f"b{suffix}", start=start) == []
    with av.open(f"b{suffix}") as container:
        owners = container, container.streams.video[0]
        tags = {key.lower(): value for x in owners for key, value in x.metadata.items()}
    assert (tags["timecode"], tags["copyright"]) == (timecode, "Ann")
    assert tags["creation_time"] == "2020-05-06T07:08:09.000000Z"


def test_a_tag_that_mp4_has_no_box_for_is_kept(outside):
    tags = {"lens": "50 mm", "creation_time": "2020-05-06T07:08:09.000000Z"}
    movie("a.mkv", prepare=lambda container: container.metadata.update(tags))
    assert filled("a.mkv", "b.mp4") == []
    with av.open("b.mp4") as container:
        for key, value in (tags | {"title": "Lake"}).items():
            assert set(container.metadata[key].split(";")) == {value}  # FFmpeg joins repeated tags


def test_drop_frame_timecode_skips_two_numbers_in_nine_minutes_of_ten():
    labels = [(m, s, f) for m in range(12) for s in range(60) for f in range(30)]
    labels = [f"01:{m:02}:{s:02};{f:02}" for m, s, f in labels if s or f > 1 or m % 10 == 0]
    assert [advanced(labels[1790], n, 30) for n in range(len(labels) - 1790)] == labels[1790:]


@pytest.mark.parametrize(("degrees", "mirrored"), [(90, False), (180, False), (270, True)])
def test_a_rotation_stays_a_tag(outside, degrees, mirrored):
    def turned(container):
        container.streams.video[0].set_display_rotation(degrees, hflip=mirrored)

    movie("a.mp4", prepare=turned)
    upright = write_mask("upright.png", shown("a.mp4").shape[-2:])
    assert filled("a.mp4", "b.mkv", mask="upright.png") == []
    a, b = decoded("a.mp4")[0], decoded("b.mkv")[0]
    assert (a.width, a.rotation) == (b.width, b.rotation)
    changed = (shown("a.mp4") != shown("b.mkv")).any((0, 1))
    assert changed[~upright].all()
    assert not changed[14:].any()


def test_a_gif_keeps_each_frames_own_colours(outside):
    noise = (
        torch.rand(3, 3, 4, 6, generator=seeded(0)).repeat_interleave(4, 2).repeat_interleave(4, 3)
    )
    first, *others = map(Image.fromarray, as_bytes(noise))
    first.save("a.gif", save_all=True, append_images=others, duration=40)
    filled("a.gif", "b.gif")
    assert np.array_equal(shown("a.gif")[..., outside], shown("b.gif")[..., outside])


def test_a_gif_with_a_full_palette_keeps_its_colours(outside):
    palettes = torch.rand(3, 3, 256, generator=seeded(0)) / 2
    first, *others = map(
        Image.fromarray, as_bytes(palettes.repeat(1, 1, 2)[..., :384].view(3, 3, *SIZE))
    )
    first.save("a.gif", save_all=True, append_images=others, duration=40)
    filled("a.gif", "b.gif")
    assert np.array_equal(shown("a.gif")[..., outside], shown("b.gif")[..., outside])


@pytest.mark.parametrize("suffixes", [(".exr", ".png"), (".png", ".dpx"), (".dpx", ".exr")])
def test_a_folder_that_mixes_a_film_format_with_another_is_refused(outside, suffixes):
    Path("plate").mkdir()
    for number, frame in enumerate(picture(4)):
        path = Path(f"plate/{number}{suffixes[number // 2]}")
        (deep_png if path.suffix == ".png" else write_image)(path, frame)
    with pytest.raises(ValueError, match="plate mixes formats"):
        filled("plate", "out")
    filled("plate", "out.mkv")


def test_a_second_picture_is_copied(outside):
    def with_preview(container):
        stream = container.add_stream("libx264", 25, width=8, height=8)
        frames = [av.VideoFrame.from_ndarray(x[:8, :8].copy()) for x in as_bytes(picture())]
        return [packet for frame in (*frames, None) for packet in stream.encode(frame)]

    def packets(path, index):
        with av.open(path) as container:
            return [(bytes(x), x.pts and x.pts * x.time_base) for x in container.demux(video=index)]

    movie("a.mp4", prepare=with_preview)
    assert not any("dropped" in notice for notice in filled("a.mp4", "b.mkv"))
    assert packets("a.mp4", 1) == packets("b.mkv", 1)


def test_frames_that_do_not_decode_leave_a_gap_so_the_sound_stays_in_sync(outside):
    movie("a.avi", "mjpeg", "yuvj420p", ticks=range(30), sounds={"eng": 1.2})
    content = Path("a.avi").read_bytes()
    for found in list(re.finditer(rb"\xff\xd8.*?\xff\xd9", content, re.S))[10:20]:
        content = content.replace(found[0], bytes(len(found[0])))
    Path("a.avi").write_bytes(content)
    filled("a.avi", "b.mp4")
    assert times_of("b.mp4") == pytest.approx(np.array([*range(10), *range(20, 31)]) / 25)


@pytest.mark.parametrize("suffix", [".mp4", ".webm"])  # copied, and encoded
@pytest.mark.parametrize(("length", "seconds"), [(None, 2), (3, 0.2)])
def test_sound_that_outlasts_the_picture_is_cut_only_by_length(outside, suffix, length, seconds):
    movie("a.mp4", ticks=(0, 2, 4, 5, 6), sounds={"eng": 2})
    filled("a.mp4", f"b{suffix}", length=length)
    with av.open(f"b{suffix}") as container:
        samples = sum(frame.samples for frame in container.decode(audio=0))
    assert samples / 48_000 == pytest.approx(seconds, abs=0.09 if length else 0.03)


def test_another_rate_drops_what_is_timed_but_keeps_the_metadata(outside):
    movie("a.mkv", ticks=range(25), sounds={"eng": 1}, prepare=with_subtitles)
    (notice,) = filled("a.mkv", "b.mkv", fps=50)
    assert "the sound, subtitles and chapters of a.mkv are dropped" in notice
    assert "`fps`" in notice
    assert np.diff(times_of("b.mkv")) == pytest.approx(0.02)


def test_a_depth_that_was_asked_for_gets_no_notice(outside):
    movie("a.mp4", layout="yuv420p10le")
    assert filled("a.mp4", "b.mov", bits=8, crf=20) == []
    assert decoded("b.mov")[0].format.name == "yuv420p"
    with pytest.raises(ValueError, match="is ProRes"):
        filled("a.mp4", "c.mov", crf=20)


def test_an_exr_keeps_its_highlights_layers_and_header(outside):
    light = np.moveaxis(40 * picture(1)[0].numpy() - 1, 0, 2)
    alpha, depth = np.zeros(SIZE, "f2"), np.arange(16 * 24, dtype="f4").reshape(SIZE)
    channels = {name: light[..., n].astype("f2") for n, name in enumerate("RGB")}
    channels |= {"A": alpha, "Z": depth}
    OpenEXR.File({"owner": "Ann", "compression": OpenEXR.PIZ_COMPRESSION}, dict(channels)).write(
        "a.exr"
    )
    assert filled("a.exr", "b.exr") == []
    file = OpenEXR.File("b.exr", separate_channels=True)
    assert (file.header()["owner"], file.header()["compression"]) == (
        "Ann",
        OpenEXR.PIZ_COMPRESSION,
    )
    for name, values in channels.items():
        written = file.channels()[name].pixels
        assert written.dtype == values.dtype
        assert np.array_equal(written[outside], values[outside])
    red, blue = (file.channels()[name].pixels[6:8, 10:12] for name in "RB")
    assert ((blue > 1) & (red < blue)).all()

    (notice,) = filled("a.exr", "half.exr", scale=0.5)
    assert "other layers" in notice
    half = OpenEXR.File("half.exr", separate_channels=True).channels()["B"].pixels
    assert half[-2:].mean() == pytest.approx(light[-4:, :, 2].mean(), rel=0.03)


@pytest.mark.parametrize("layout", ["rgb24", "gbrp10le", "rgb48be"])
def test_a_dpx_keeps_its_header_and_its_code_values(outside, layout):
    write_image(Path("a.dpx"), picture(1)[0], layout)
    content = bytearray(Path("a.dpx").read_bytes())
    content[460:463] = b"Ann"  # its copyright
    Path("a.dpx").write_bytes(content)
    assert filled("a.dpx", "b.dpx") == []
    assert Path("b.dpx").read_bytes()[:1664] == content[:1664]
    a, b = (decoded(name)[0].to_ndarray() for name in ("a.dpx", "b.dpx"))
    assert np.array_equal(a[outside], b[outside])


@pytest.mark.parametrize("orientation", [1, 3, 6, 8])
@pytest.mark.parametrize(
    ("source", "output"), [("a.png", "b.tif"), ("a.tif", "b.png"), ("a.jpg", "b.png")]
)
def test_a_photograph_keeps_its_profile_and_orientation(outside, orientation, source, output):
    photograph(source, orientation, icc_profile=PROFILE)
    assert filled(source, output) == []
    with Image.open(output) as image:
        assert image.info["icc_profile"] == PROFILE
        assert image.getexif()[ExifTags.Base.Orientation] == orientation
    assert np.array_equal(shown(source)[..., outside], shown(output)[..., outside])


def test_a_jpeg_is_quantised_by_its_own_tables(outside):
    photograph("a.jpg", quality=70, subsampling=0)
    filled("a.jpg", "b.jpg")
    with Image.open("a.jpg") as a, Image.open("b.jpg") as b:
        assert (a.quantization, a.layer) == (b.quantization, b.layer)
        assert np.abs(np.asarray(a, int) - np.asarray(b))[:, 16:].max() <= 1


def test_deep_stills_keep_their_values_and_their_text(outside):
    values = words(picture(1)[0])
    tifffile.imwrite("a.tif", values, iccprofile=PROFILE, extratags=[(COPYRIGHT, "s", 0, "Ann")])
    assert filled("a.tif", "b.tif") == filled("b.tif", "c.png") == filled("c.png", "d.png") == []
    assert np.array_equal(
        imagecodecs.png_decode(Path("d.png").read_bytes())[outside], values[outside]
    )
    with Image.open("d.png") as image:
        assert (image.info["icc_profile"], image.getexif()[COPYRIGHT]) == (PROFILE, "Ann")
    (text := PngImagePlugin.PngInfo()).add_text("Author", "Ann")
    photograph("e.png", pnginfo=text)
    filled("e.png", "f.png")
    with Image.open("f.png") as image:
        assert image.info["Author"] == "Ann"


def test_transparent_pixels_keep_their_colours(outside):
    pixels = np.dstack([as_bytes(picture(1))[0], np.tile(np.arange(24) // 3 * 36, (16, 1))])
    Image.fromarray(pixels.astype(np.uint8)).save("a.png")
    filled("a.png", "b.png", alpha=True)
    with Image.open("b.png") as image:
        assert np.array_equal(np.asarray(image)[outside], pixels[outside])


def test_named_frames_are_replaced_only_by_force_and_only_if_all_are_the_clips(outside):
    sequence("plate", ".dpx", write_image)
    filled("plate", "out", start=1)
    assert sorted(x.name for x in Path("out").iterdir()) == ["shot.1002.dpx", "shot.1003.dpx"]
    with pytest.raises(FileExistsError):
        filled("plate", "out")
    filled("plate", "out", force=True)
    shutil.copy("mask.png", "out")
    with pytest.raises(IsADirectoryError):
        filled("plate", "out", force=True)


@pytest.fixture
def hand_held(tmp_path, monkeypatch):
    """A valley, the same with a pink post, both shaken, and the post's mask in the first frame."""
    monkeypatch.chdir(tmp_path)
    clean = valley(20)
    marked, post = clean.clone(), torch.zeros_like(clean[:, :1])
    marked[..., 60:80, 60:68], post[..., 59:81, 59:69] = torch.tensor([1.0, 0, 1]).view(3, 1, 1), 1
    clean, shake = shaken(clean)
    dt.write_video("post.png", warp_perspective(post[:1], shake[:1], post.shape[-2:]).ceil())
    dt.write_video("post.mkv", shaken(marked)[0])
    return clean


def pinkest(clip):
    return (clip[:, ::2].amin(1) - clip[:, 1])[:, 54:92].max()


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, (100, 132)])
def test_a_painted_mask_follows_a_hand_held_camera(hand_held, size):
    (notice,) = filled("post.mkv", "out.mkv", mask="post.png", size=size)
    assert "the mask follows" in notice
    assert pinkest(dt.read_video("out.mkv")) <= pinkest(hand_held) + 0.05
    changed = dt.read_video("out.mkv")[..., 2:-2, 2:-2] if size else dt.read_video("out.mkv")
    assert (changed != dt.read_video("post.mkv")).any(1).sum((1, 2)).max() < 2 * 24 * 12
    assert filled("post.mkv", "fixed.mkv", mask="post.png", stabilise=False) == []
    assert pinkest(dt.read_video("fixed.mkv")) > 0.8


@pytest.mark.parametrize("opacity", [1.0, 0.4])
def test_a_logo_on_a_hand_held_clip_keeps_a_fixed_mask(hand_held, opacity):
    letters = (
        (torch.rand(3, 8, generator=seeded(0)) < 0.5)
        .repeat_interleave(3, 0)
        .repeat_interleave(3, 1)
    )
    hand_held[..., 20:29, 90:114].lerp_(torch.ones(()), opacity * letters)
    dt.write_video("logo.mkv", hand_held)
    outside = write_mask("logo.png", hand_held.shape[-2:], (slice(17, 32), slice(87, 117)))
    assert not any("follows it" in x for x in filled("logo.mkv", "out.mkv", mask="logo.png"))
    assert np.array_equal(shown("logo.mkv")[..., outside], shown("out.mkv")[..., outside])

"""Files that torchdt reads, but does not write."""

import struct
from fractions import Fraction

import av
import numpy as np
import tifffile

import torchdt as dt
from tests.support import water


def write_image(path, frame, layout="gbrp10le", **options):
    """Write `(C, H, W)` as OpenEXR, DPX or a float TIFF."""
    array = frame.permute(1, 2, 0).contiguous().numpy()
    if path.suffix == ".tif":
        tifffile.imwrite(path, array, photometric="rgb")
        return
    if path.suffix == ".exr":
        layout = {1: "grayf32le", 3: "gbrpf32le", 4: "gbrapf32le"}[len(frame)]
        picture = av.VideoFrame.from_ndarray(array[..., 0] if len(frame) == 1 else array, layout)
    else:
        peak = {"rgb24": 255, "gbrp10le": 1023, "rgb48be": 65535}[layout]
        levels = (array * peak).round().astype(np.uint8 if peak == 255 else np.uint16)
        picture = av.VideoFrame.from_ndarray(levels, layout)
    encoder = av.CodecContext.create(path.suffix[1:], "w")
    encoder.width, encoder.height, encoder.pix_fmt = picture.width, picture.height, layout
    encoder.options, encoder.color_trc = options, 8  # linear
    path.write_bytes(b"".join(map(bytes, encoder.encode(picture) + encoder.encode())))


def motion_photo(path):
    """Write a JPEG of 96×64 with a video of 48×32 appended, and return the video."""
    dt.write_video(path, water(1, (64, 96)))
    dt.write_video(movie := path.with_suffix(".mp4"), water(20, (32, 48)))
    path.write_bytes(path.read_bytes() + b"MotionPhoto_Data" + movie.read_bytes() + b"SEFT")
    clip = dt.read_video(movie)
    movie.unlink()
    return clip


def with_sound(path, samples, rate, codec="aac", frames=75, delay=0, ticks=None, layout=None):
    """Write water at 25 frames a second with samples `(channels, N)`, both `delay` seconds late.

    `ticks` gives each frame's time instead, in 25ths of a second.
    """
    layout = layout or {1: "mono", 2: "stereo", 6: "5.1"}[len(samples)]
    with av.open(path, "w") as container:
        video = container.add_stream("libx264", 25, width=48, height=32)
        audio = container.add_stream(codec, rate, layout=layout, bit_rate=96_000 * len(samples))
        for index, pixels in enumerate((255 * water(frames, (32, 48))).byte().permute(0, 2, 3, 1)):
            frame = av.VideoFrame.from_ndarray(pixels.contiguous().numpy())
            frame.pts = (ticks[index] if ticks else index) + 25 * delay
            container.mux(video.encode(frame))
        frame = av.AudioFrame.from_ndarray(samples.astype(np.float32), "fltp", layout)
        frame.sample_rate, frame.pts, frame.time_base = rate, delay * rate, Fraction(1, rate)
        container.mux([*audio.encode(frame), *audio.encode(), *video.encode()])


def cropped_movie(path):
    """A movie of 48×32, of which the container shows rows 2 to 28 and columns 10 to 42."""
    dt.write_video(path, water(12, (32, 48)))
    whole, content = dt.read_video(path), path.read_bytes()
    # The crop takes the place of other elements of the same length, so that no offset changes.
    if path.suffix == ".mov":
        start = content.index(b"colr") - 4
        names = [
            name
            for name in (b"colr", b"pasp", b"btrt", b"fiel")
            if name in content[start : start + 90]
        ]
        stop = max(
            content.index(n, start) - 4 + int.from_bytes(content[content.index(n, start) - 4 :][:4])
            for n in names
        )
        clap = struct.pack(">I4s4IiIiI", 40, b"clap", 32, 1, 26, 1, 4, 2, -1, 1)
        content = content[:stop] + clap + content[stop:]
        for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
            place = content.index(name) - 4
            size = int.from_bytes(content[place : place + 4]) + 40
            content = content[:place] + size.to_bytes(4) + content[place + 4 :]
        place = content.index(b"stco") + 12
        offset = int.from_bytes(content[place : place + 4]) + 40
        content = content[:place] + offset.to_bytes(4) + content[place + 4 :]
    else:
        start = content.index(b"\x55\xb0", content.index(b"\xb0\x81\x30\xba\x81\x20"))  # Colour
        length = 3 + content[start + 2] - 0x80
        crop = b"\x54\xbb\x81\x02\x54\xaa\x81\x04\x54\xcc\x81\x0a\x54\xdd\x81\x06"
        colour = b"\x55\xb0" + bytes([0x80 + length - 19])  # its end, the chroma siting, stays
        content = content[:start] + crop + colour + content[start + 19 :]
    path.write_bytes(content)
    return whole[..., 2:28, 10:42]

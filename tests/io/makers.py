"""Files that torchdt reads, but does not write."""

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


def with_sound(path, samples, rate, codec="aac", frames=75, delay=0):
    """Write water at 25 frames a second with samples `(channels, N)`, both `delay` seconds late."""
    layout = {1: "mono", 2: "stereo", 6: "5.1"}[len(samples)]
    with av.open(path, "w") as container:
        video = container.add_stream("libx264", 25, width=48, height=32)
        audio = container.add_stream(codec, rate, layout=layout, bit_rate=96_000 * len(samples))
        for index, pixels in enumerate((255 * water(frames, (32, 48))).byte().permute(0, 2, 3, 1)):
            frame = av.VideoFrame.from_ndarray(pixels.contiguous().numpy())
            frame.pts = index + 25 * delay
            container.mux(video.encode(frame))
        frame = av.AudioFrame.from_ndarray(samples.astype(np.float32), "fltp", layout)
        frame.sample_rate, frame.pts, frame.time_base = rate, delay * rate, Fraction(1, rate)
        container.mux([*audio.encode(frame), *audio.encode(), *video.encode()])

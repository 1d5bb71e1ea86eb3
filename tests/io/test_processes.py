"""Reading and writing leave a process that can fork, and that can be interrupted."""

import gc
import os
import sys
import warnings

import av
import numpy as np
import pytest
import torch

import torchdt as dt
from tests.io.makers import motion_photo, with_sound
from tests.support import water
from torchdt.io.decoders.container import open_movie
from torchdt.io.files import AppendedVideo


def interlaced(path):
    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", 25, {"flags": "+ildct"}, width=48, height=32)
        for pixels in (255 * water(6, (32, 48))).byte().permute(0, 2, 3, 1):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels.contiguous().numpy())))
        container.mux(stream.encode())


def use(path):
    if path.stem == "interlaced":
        interlaced(path)
    elif path.stem == "sound":
        source = path.with_name("source.mov")
        with_sound(source, np.zeros((1, 22_050)), 22_050, "pcm_s16le", frames=25)
        dt.workflows.synth(source, path, method="ar", frames=3, sound=True, force=True)
    else:
        deep = path.suffix == ".png"
        dt.write_video(path, water(1 if deep else 12), bits=16 if deep else 8, overwrite=True)
    dt.read_video(path, frames=3)
    dt.probe(path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="lists the threads in /proc")
@pytest.mark.parametrize(
    "name", ["a.gif", "a.png", "a.apng", "a.mp4", "a.webm", "a.mkv", "interlaced.mp4", "sound.webm"]
)
def test_no_garbage_has_threads_for_which_a_forked_worker_would_wait(tmp_path, name):
    def threads():
        return len(os.listdir("/proc/self/task"))  # noqa: PTH208

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        use(tmp_path / name)  # PyTorch starts its own threads
        gc.collect()
        before = threads()
        gc.disable()
        try:
            use(tmp_path / name)
            assert threads() <= before
        finally:
            gc.enable()


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.jpg"])
def test_ffmpeg_calls_no_python_code_in_which_an_interrupt_would_be_lost(tmp_path, name):
    if name == "a.jpg":
        motion_photo(path := AppendedVideo(tmp_path / name))
    else:
        dt.write_video(path := tmp_path / name, torch.rand(30, 3, 64, 96))
    modules = set()
    with open_movie(path) as (container, stream):
        list(container.demux(stream))
        sys.setprofile(lambda frame, *_: modules.add(frame.f_globals["__name__"]))
        container.seek(0)
        packets = list(container.demux(stream))
        sys.setprofile(None)
    assert len(packets) > 20
    assert not any(name.startswith("torchdt") for name in modules)

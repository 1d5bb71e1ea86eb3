from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from tests.support import DATA, data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = DATA and sorted(path.name for path in DATA.glob("formats/*"))


@pytest.mark.clips
@pytest.mark.parametrize("name", NAMES or ["anim.gif"])
def test_every_ordinary_file_goes_through_synth(run, name):
    Path(name).symlink_to(data(f"formats/{name}"))
    size = dt.read_video(name, frames=1).shape[-2:]
    scale = min(1, 160 / max(size))  # for speed
    run(f"synth {name} -o out.mp4 --frames 10 --scale {scale} --length 40 --seed 0")
    shape = [round(scale * length) for length in size]
    video, clip = dt.read_video("out.mp4"), dt.read_video(name, size=shape, frames=40)
    assert video.shape == (10, 3, *shape)
    ours, theirs = (v.expand(-1, 3, -1, -1).movedim(1, -1).flatten(0, 2) for v in (video, clip))
    ours, theirs = (pixels[torch.randperm(len(pixels))[:3000]] for pixels in (ours, theirs))
    assert torch.cdist(ours, theirs).amin(1).mean() < 0.03  # it shows the clip's own colours
    if len(clip) > 1:
        assert_close(ours.mean(0), theirs.mean(0), atol=0.15, rtol=0)

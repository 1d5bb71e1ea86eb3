"""The manual's recipes give the right answer on real clips."""

import re
from pathlib import Path

import pytest

import torchdt as dt
from tests.support import data

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.clips
@pytest.mark.parametrize("name", ["seawave", "ocean", "fire", "waterfall"])
def test_descent_finds_the_speed_of_real_frames(name):
    pages = "".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
    (recipe,) = [x for x in re.findall(r"(?s)```python\n(.*?)```", pages) if "def find_speed" in x]
    names = {}
    exec(f"import torch\nimport torchdt as dt\n{recipe}", names)
    clip = dt.read_video(data(f"textures/{name}.avi"), frames=120, size=(64, 64))
    for speed in (1, 2):
        assert names["find_speed"](clip[::speed], clip) == pytest.approx(speed, rel=0.05)
    # The ocean really is calmer in its second half, so there only the ratio is known.
    early, late = clip.tensor_split(2)
    slow, fast = (names["find_speed"](late[::speed], early) for speed in (1, 2))
    assert fast / slow == pytest.approx(2, rel=0.15)
    assert name == "ocean" or (slow, fast) == pytest.approx((1, 2), rel=0.15)

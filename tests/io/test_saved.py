"""Files saved by each format version must open whole in every later release.

Each `saved/vN` was made from generated clips of 8×10 pixels. Its `expected.safetensors` holds what
each model gave then, in ways that do not depend on how random numbers are drawn. Never remake them.
"""

import math
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file
from torch.testing import assert_close

import torchdt as dt
from tests.support import seeded
from torchdt._core.fitted import SETTINGS, tensors_of
from torchdt.io.model_files import CLASSES, NEW_IN_VERSION_3

FOLDER = Path(__file__).with_name("saved")
FILES = sorted(path for path in FOLDER.glob("v*/*") if path.stem != "expected")


def behaviour(model):
    """The frames from fixed noise or fixed states, or the frames that the model plays."""
    if isinstance(model, dt.Rescaled):
        return behaviour(model.model)
    if isinstance(model, NEW_IN_VERSION_3):
        return torch.cat(
            [x.flatten() for x in (*model.buffers(False), *map(behaviour, model.children()))]
        )
    if isinstance(model, dt.PatchTexture | dt.Quilt | dt.VideoTexture):
        return model.clip
    if hasattr(getattr(model, "dynamics", None), "states"):
        return model.embedding.decode(model.dynamics.states[:4] * 0.9)
    shape = model.noise_shape(4)
    return model.sample(
        4, noise=torch.arange(math.prod(shape)).double().square().sin().float().view(shape)
    )


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_file_of_any_version_opens_whole(path):
    model = dt.load(path)
    with safe_open(path, "pt") as file:
        assert type(model).__name__ == file.metadata()["class"]
    saved = {name: x for name, x in load_file(path).items() if name != SETTINGS}
    assert_close(tensors_of(model), saved, atol=0, rtol=0)
    expected = load_file(path.with_name("expected.safetensors"))[path.stem]
    assert_close(behaviour(model), expected, atol=1e-4, rtol=0)
    for loop in (False, True):
        assert model.sample(20, loop=loop, generator=seeded()).isfinite().all()


def test_every_class_that_can_be_saved_has_a_file():
    assert {type(part) for path in FILES for part in dt.load(path).modules()} == {*CLASSES.values()}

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
from torchdt._core.description import OWN_CLASSES, SETTINGS, import_own_classes, tensors_of
from torchdt.mixing.model import Mix
from torchdt.texture import Pipeline

FOLDER = Path(__file__).with_name("saved")
FILES = sorted(path for path in FOLDER.glob("v*/*") if path.stem != "expected")
RENAMED = {"Masked": "Pipeline", "Steered": "Pipeline", "Mixed": "Mix"}


def by_last_name(tensors):
    """The tensors' values, under names that do not depend on how a version nests its parts."""
    found = {}
    for name, tensor in sorted(tensors.items()):
        last = name.rpartition(".")[2].replace("maps", "weights")
        found.setdefault(last, []).append(tensor.flatten())
    return found


def behaviour(model):
    """The frames from fixed noise or fixed states, or the frames that the model plays."""
    if isinstance(model, dt.Rescaled):
        return behaviour(model.model)
    if isinstance(model, Pipeline):  # from the last effect to the source
        tensors = [x for effect in model.effects[::-1] for x in effect.buffers()]
        return torch.cat([x.flatten() for x in (*tensors, behaviour(model.source))])
    if isinstance(model, Mix | dt.FlowTexture):
        tensors = (*model.buffers(False), *map(behaviour, model.children()))
        return torch.cat([x.flatten() for x in tensors])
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
        kind = file.metadata()["class"]
    assert type(model).__name__ == RENAMED.get(kind, kind)
    saved = {name: x for name, x in load_file(path).items() if name != SETTINGS}
    assert_close(by_last_name(tensors_of(model)), by_last_name(saved), atol=0, rtol=0)
    expected = load_file(path.with_name("expected.safetensors"))[path.stem]
    assert_close(behaviour(model), expected, atol=1e-4, rtol=0)
    for loop in (False, True):
        assert model.sample(20, loop=loop, generator=seeded()).isfinite().all()


def test_every_class_that_can_be_saved_has_a_file():
    import_own_classes()
    saved = {type(part).__name__ for path in FILES for part in dt.load(path).modules()}
    bases = {base.__name__ for name in saved for base in OWN_CLASSES[name].__mro__}
    assert OWN_CLASSES.keys() - bases == set()

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torchdt as dt
from tests.support import METHODS, water


@pytest.fixture
def path(tmp_path):
    dt.save(dt.ARTexture.fit(water()), tmp_path / "sea.safetensors")
    return tmp_path / "sea.safetensors"


@pytest.mark.parametrize(
    ("tensors", "metadata", "message"),
    [
        ({}, {"format": "pt"}, "torchdt did not save it"),
        ({}, {"format_version": "99"}, "version 99.*upgrade"),
        ({}, {"class": "Popen"}, "unknown.*Popen"),
        ({"mean": torch.zeros(4)}, {}, "colouring must have shape"),
        ({"mean": torch.full((3,), torch.nan)}, {}, "mean holds NaN"),
        ({"mean": torch.zeros(3, dtype=torch.long)}, {}, "mean has the type"),
        ({}, {"format_version": "one"}, "damaged.*version"),
        ({}, {"fps": "0"}, "damaged.*fps"),
        ({}, {"fps": "1e999999999"}, "fps.*limit of 10 digits"),
        ({}, {"options": "[" * 40_000 + "]" * 40_000}, "deeper than the limit of 128"),
        ({}, {"parts": "[" * 100_000 + "]" * 100_000}, "limit of 100,000 characters"),
        ({"extra": torch.zeros(3)}, {}, "damaged.*extra"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(path, tensors, metadata, message):
    with safe_open(path, "pt") as file:
        metadata = file.metadata() | metadata
    save_file(load_file(path) | tensors, path.with_name("wrong"), metadata)
    with pytest.raises(ValueError, match=message):
        dt.load(path.with_name("wrong"))


@pytest.mark.parametrize("method", METHODS)
def test_any_tensor_of_the_wrong_shape_is_refused(path, method):
    dt.save(dt.fit(water(60), method), path, overwrite=True)
    with safe_open(path, "pt") as file:
        metadata, tensors = file.metadata(), load_file(path)
    for name, tensor in tensors.items():
        save_file(tensors | {name: tensor[None, None]}, path.with_name("wrong"), metadata)
        with pytest.raises(ValueError, match="wrong is damaged"):
            dt.load(path.with_name("wrong"))


def test_someone_elses_file_is_refused(path):
    save_file({"weight": torch.zeros(3)}, path)
    with pytest.raises(ValueError, match="torchdt did not save it"):
        dt.load(path)


def test_a_truncated_file_is_refused(path):
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        dt.load(path)


def test_saving_replaces_a_file_only_with_overwrite(path):
    model = dt.ARTexture.fit(water(size=(8, 8)))
    with pytest.raises(FileExistsError):
        dt.save(model, path)
    dt.save(model, path, overwrite=True)
    assert dt.load(path).frame_shape == (3, 8, 8)


def test_a_foreign_module_is_refused(tmp_path):
    with pytest.raises(TypeError, match="state_dict"):
        dt.save(torch.nn.Linear(2, 2), tmp_path / "linear.safetensors")

"""One entry in the registry is all that a new model needs."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchdt as dt
from tests.support import water

ENTRY = """
REGISTRY["flicker"] = Method("flicker", "Flicker", {"gain": (float, "Scales it.")}, {"texture": 9})
"""
USE = """
import contextlib, torchdt as dt
from torchdt.cli import main
for words in ("fit clip.mkv -o m.safetensors --method flicker --gain 0", "synth --help"):
    with contextlib.suppress(SystemExit):
        main(words.split())
model = dt.load("m.safetensors")
assert type(model) is dt.Flicker and not model.spread.any()
assert "flicker" in dt.workflows.compare("clip.mkv", "report", frames=8, features=False)
"""


@pytest.mark.slow
def test_a_file_and_an_entry_give_a_model_its_name_flags_saving_and_comparison(tmp_path):
    package = shutil.copytree(Path(dt.__file__).parent, tmp_path / "torchdt")
    shutil.copy(Path(__file__).parent / "release/flicker.py", package)
    with (package / "registry.py").open("a") as file:
        file.write(ENTRY)
    dt.write_video(tmp_path / "clip.mkv", water(30, (32, 48)))
    result = subprocess.run(
        [sys.executable, "-c", USE], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "[flicker] Scales it." in result.stdout

"""One declaration is all that a new model, flag or command needs."""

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


FLAG = '    crop_bars: bool = _flag(kinds.SWITCH, "Crop bars.", True, only="synth fit")\n'
COMMAND = 'COMMANDS["show"] = COMMANDS["synth"]._replace(help="Print a flag.")\n'
WORKFLOW = """
from torchdt.workflows.steps.settings import settings_of
def show(source, output, progress, **flags):
    return f"crop_bars is {settings_of('show', flags).excerpt.crop_bars}"
"""
USE_FLAG = """
import contextlib
from torchdt.cli import main
batch = "batch clip.mkv -o out --method ar --frames 3"
for words in ("show clip.mkv -o a.png --no-crop-bars", batch, f"{batch} --no-crop-bars"):
    with contextlib.suppress(SystemExit):
        main(words.split())
"""


@pytest.mark.slow
def test_one_line_gives_a_flag_to_a_new_command_and_to_a_batch_that_was_begun(tmp_path):
    package = shutil.copytree(Path(dt.__file__).parent, tmp_path / "torchdt")
    groups = package / "flags/groups.py"
    groups.write_text(groups.read_text().replace("    stabilise: ", f"{FLAG}    stabilise: "))
    with (package / "flags/by_command.py").open("a") as file:
        file.write(COMMAND)
    (package / "workflows/show.py").write_text(WORKFLOW)
    dt.write_video(tmp_path / "clip.mkv", water(30, (32, 48)))
    dt.workflows.batch(tmp_path / "clip.mkv", tmp_path / "out", method="ar", frames=3)
    result = subprocess.run(
        [sys.executable, "-c", USE_FLAG], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.stdout == "crop_bars is False\n", result.stderr
    assert "0 to make, 1 already done" in result.stderr
    assert "not made with these flags" in result.stderr

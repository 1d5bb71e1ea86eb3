import pytest

import torchdt as dt
from tests.support import water
from torchdt.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds `clip.mkv`; check its status and return its messages."""
    monkeypatch.chdir(tmp_path)
    dt.write_video("clip.mkv", water(30, (32, 48)), fps=12)

    def run(command, status=0):
        with pytest.raises(SystemExit) as stop:
            main(command.split() if isinstance(command, str) else command)
        captured = capsys.readouterr()
        assert stop.value.code == status, captured.err
        return captured.out + captured.err

    return run

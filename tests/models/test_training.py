import pytest
import torch
from torch.testing import assert_close

import torchdt as dt
from models import estimator, segmenter
from tests.support import METHODS, seeded, torchrun, water

SCRIPTS = [
    f"models.{name}" for name in ("texton_predictor", "recogniser", "segmenter", "estimator")
]


@pytest.mark.slow
def test_two_workers_end_with_equal_weights_also_after_a_stop(tmp_path):
    process = torchrun("tests.models.worker", tmp_path)
    output, errors = process.communicate(timeout=400)
    assert process.returncode == 0, errors
    (first, our_clip), (second, their_clip) = (torch.load(tmp_path / f"{r}.pt") for r in range(2))
    assert not torch.equal(our_clip, their_clip)
    for name in (*SCRIPTS, *METHODS):
        assert_close(first[name], second[name], atol=0, rtol=0)
        assert any(not torch.equal(x, first[name][k]) for k, x in first["stopped", name].items())
    for name in SCRIPTS:
        assert_close(first["resumed", name], first[name], atol=1e-6, rtol=0)
    for row in (
        "| predictor |",
        "nearest neighbour |",
        "| segmenter |",
        "| estimator |",
    ):
        assert output.count(row) == 2  # once for each finished run, from one rank


@pytest.mark.slow
def test_a_script_runs_without_torchrun_and_keeps_a_checkpoint_of_other_settings(tmp_path, capsys):
    flags = ["--out", str(tmp_path), "--steps"]
    assert estimator.main([*flags, "2"])(torch.rand(2, 4, 3, 28, 37)).shape == (2, 4)
    saved = (tmp_path / "estimator.pt").read_bytes()
    with pytest.raises(SystemExit, match="2"):
        estimator.main([*flags, "3"])
    assert "choose another --out" in capsys.readouterr().err
    assert (tmp_path / "estimator.pt").read_bytes() == saved


@pytest.mark.slow
def test_the_segmenter_learns_to_beat_frame_differencing(tmp_path, capsys):
    dt.write_video(tmp_path / "real.mkv", water(5, (30, 42)))
    segmenter.main(
        ["--out", str(tmp_path), "--steps", "400", "--apply", str(tmp_path / "real.mkv")]
    )
    ours, baseline = (float(x.split("|")[2]) for x in capsys.readouterr().out.splitlines()[2:])
    assert ours > max(0.6, baseline + 0.1)
    assert dt.probe(tmp_path / "1-real.webp").size == (30, 84)


@pytest.mark.slow
def test_the_estimator_learns_controls_from_a_bank(tmp_path, capsys):
    dt.write_video(tmp_path / "a.mkv", dt.examples.waves(40, (80, 80), generator=seeded()))
    estimator.main([str(tmp_path / "a.mkv"), "--out", str(tmp_path), "--steps", "800"])
    ours, baseline = (x.split("|")[2:-1] for x in capsys.readouterr().out.splitlines()[2:])
    for found, unchanged in zip(ours, baseline, strict=True):
        assert float(found) < 0.75 * float(unchanged)

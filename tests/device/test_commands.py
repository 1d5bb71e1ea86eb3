"""The commands on another device, in deterministic mode, and with a GPU that does not work."""

import warnings
from pathlib import Path

import pytest
import torch

import torchdt as dt
from tests.device import backend, profiles
from tests.device.test_values import deterministic
from tests.support import seeded, shaken, valley, walker, water
from torchdt._core import devices
from torchdt.flags import by_command

COMMANDS = {
    "synth": "synth clip.mkv -o {}.mkv --frames 6 --loop",
    "synth, hand-held": "synth shaky.mkv -o {}.mkv --frames 4 --size 40x30",
    "synth, replayed": "synth clip.mkv -o {}.mkv --frames 9 --loop --method videotexture",
    "synth, steered": "synth clip.mkv -o {}.mkv --frames 4 --speed 0.5 --angle 20",
    "synth, guided": "synth clip.mkv -o {}.mkv --frames 3 --guide hole.png",
    "synth, a model": "synth model.safetensors -o {}.mkv --frames 4",
    "synth, motion capture": "synth walk.bvh -o {}.mkv --frames 4 --size 40x32 --method lds",
    "fit": "fit clip.mkv -o {}.safetensors --method ar",
    "mix": "mix clip.mkv model.safetensors -o {}.mkv --frames 4",
    "mix, patch": "mix clip.mkv clip.mkv -o {}.mkv --frames 6 --morph --loop --drift 1,0",
    "mix, morph": "mix clip.mkv model.safetensors -o {}.mkv --frames 4 --morph",
    "between": "between first.png last.png -o {}.mkv --frames 4",
    "fill": "fill clip.mkv -o {}.mkv --mask hole.png --length 4",
    "batch": "batch clip.mkv -o {} --count 2 --frames 4 --method ar --format mkv",
    "compare": "compare clip.mkv -o {} --frames 6 --no-features",
    "inspect": "inspect clip.mkv -o {}.png --mask hole.png",
    "demo": "demo -o {}",
}
SLOW = {"compare", "demo"}
every_command = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in COMMANDS]
)


@pytest.fixture
def make(run, monkeypatch):
    """Run a command, and return what it made as one tensor."""
    clip, hole = water(30, (32, 48)), torch.zeros(1, 1, 32, 48)
    hole[..., 10:18, 20:30] = 1
    for name, video in {
        **{"first.png": clip[:1], "last.png": clip[5:6], "hole.png": hole},
        "shaky.mkv": shaken(valley(12, (48, 64)), 0.03)[0],
    }.items():
        dt.write_video(name, video)
    dt.write_bvh("walk.bvh", walker())
    dt.save(dt.ARTexture.fit(1 - clip), "model.safetensors")
    monkeypatch.setattr("torchdt.workflows.steps.job.seeded_generator", lambda _, s: seeded(s))

    def make(name, output, device):
        run(f"{COMMANDS[name].format(output)} --seed 1 --device {device}")
        if name == "fit":
            return dt.load(f"{output}.safetensors").sample(3, generator=seeded())
        paths = [*Path().glob(f"{output}.[mp]??")] or sorted(Path(output).glob("*.m[kp]?"))
        return torch.cat([dt.read_video(path, frames=12).flatten() for path in paths])

    return make


def assert_same_video(found, expected):
    assert (found - expected).abs().mean() < 1 / 255


@pytest.mark.slow
@every_command
def test_a_command_gives_the_cpus_result_on_deterministic_cuda(name, make, device):
    with deterministic():
        expected = make(name, "host", "cpu")
        with backend.using(profiles.deterministic_cuda) as seen:
            assert_same_video(make(name, "device", device), expected)
    assert device.type != backend.NAME or len(seen.operations) > 100


@every_command
@pytest.mark.slow
def test_a_command_gives_the_cpus_result_on_mps(name, make, simulated, monkeypatch):
    with backend.using(profiles.mps):
        found = make(name, "device", simulated)
    monkeypatch.setenv("TORCHDT_FLOAT64", "0")
    assert_same_video(found, make(name, "host", "cpu"))


def test_every_command_is_tried():
    assert {name.partition(",")[0] for name in COMMANDS} == set(by_command.COMMANDS)


@pytest.mark.parametrize(
    ("words", "capacity", "flag"),
    [
        ("synth clip.mkv --method ar", 10**5, "lower --length or --scale"),
        ("synth clip.mkv --method ar --size 720p", 10**7, "lower --size"),
        ("fill clip.mkv --size 400x400", 10**7, "--size"),
    ],
)
def test_running_out_of_memory_names_the_flag_to_lower(words, capacity, flag, run, simulated):
    with backend.using(capacity=capacity):
        said = run(f"{words} -o out.mp4 --device {simulated}", status=2)
    assert "error: out of memory" in said
    assert flag in said
    assert not Path("out.mp4").exists()


def test_only_a_failed_allocation_counts_as_out_of_memory():
    with pytest.raises(RuntimeError) as failure:
        torch.empty(2**60, dtype=torch.uint8)
    assert devices.is_out_of_memory(failure.value)
    assert not devices.is_out_of_memory(RuntimeError("an illegal memory access was encountered"))


@pytest.fixture(params=["old driver", "no kernel"])
def broken_gpu(request, monkeypatch):
    """A GPU that is counted but cannot be used. The fixture's value is the cause to report."""
    ones = torch.ones

    def is_available():
        if request.param == "old driver":
            warnings.warn("CUDA initialization: old driver", stacklevel=1)
        return request.param != "old driver"

    def failing_ones(*size, device=None, **options):
        if str(device).startswith("cuda"):
            raise RuntimeError("CUDA error: no kernel\nSearch for more")
        return ones(*size, device=device, **options)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    monkeypatch.setattr(torch, "ones", failing_ones)
    return request.param


@pytest.mark.parametrize("words", ["synth clip.mkv -o out.mp4", "batch clip.mkv -o out --count 2"])
def test_with_a_broken_driver_the_cpu_is_used_unless_cuda_is_asked_for(words, broken_gpu, run):
    refusal = run(f"{words} --frames 2 --device cuda", status=2)
    assert "error: --device cuda does not work" in refusal
    said = run(f"{words} --frames 2 --method ar")
    assert said.count("so the CPU is used") == 1
    assert broken_gpu in said
    assert broken_gpu in refusal


def test_a_working_gpu_is_the_default_and_workers_spread_over_several(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(devices, "_fault", lambda _: None)
    chosen = [devices.choose_device(*case) for case in ((), (None, 3), ("cuda", 2), ("cuda:1", 0))]
    assert list(map(str, chosen)) == ["cuda", "cuda:1", "cuda:0", "cuda:1"]


@pytest.mark.filterwarnings("ignore:.*mps needs PyTorch")
def test_mps_is_accepted_where_pytorch_reports_it(monkeypatch):
    monkeypatch.setattr(torch.mps, "device_count", lambda: 1)
    monkeypatch.setattr(torch.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", lambda size, device: torch.zeros(size))
    assert devices.choose_device("mps") == torch.device("mps")
    monkeypatch.setattr(devices, "MPS_TORCH", "99")
    with pytest.warns(UserWarning, match="needs PyTorch 99"):
        devices.choose_device("mps")


@pytest.mark.parametrize("name", ["meta", "gpu", "cuda:99", "cpu:3"])
def test_a_device_that_is_absent_is_refused_with_those_that_are_present(name, run, simulated):
    said = run(f"synth clip.mkv -o out.mp4 --device {name}", status=2)
    assert f"--device {name} is not present; choose from cpu" in said
    assert backend.NAME in said

import re
from dataclasses import fields

import pytest
import torch

import torchdt as dt
from tests.support import METHODS, seeded, water
from torchdt.analysis import budget
from torchdt.between.synthesis import Options
from torchdt.flags.by_command import COMMANDS
from torchdt.flags.groups import Excerpt, Run, Target
from torchdt.flags.kinds import NUMBERS, Kind
from torchdt.registry import REGISTRY


def options_of(command):
    """A command's flags that belong to no shared group."""
    shared = {"method", *Target.flags(), *Excerpt.flags(), *Run.flags()}
    return {name: flag for name, flag in COMMANDS[command].flags.items() if name not in shared}


FIT = options_of("synth")


@pytest.mark.parametrize("method", METHODS)
def test_help_lists_exactly_each_methods_options(run, method):
    listed = {
        name for name, flag in FIT.items() if method in re.split(r"\W+", flag.help.split("]")[0])
    }
    # These are tensors or functions, which other flags or the command itself supply.
    others = {"mask", "flow", "loss", "generator", "progress"}
    assert listed == set(METHODS[method]._option_names()) - others
    text = run("synth --help")
    assert all(f"--{name.replace('_', '-')} " in text for name in listed)


def test_methods_that_share_an_option_share_its_type_and_help():
    for method in REGISTRY.values():
        for name, (kind, text) in method.flags.items():
            expected = NUMBERS if kind is list else Kind(kind)
            assert (FIT[name].kind, FIT[name].help.partition("] ")[2]) == (expected, text)


def test_between_has_a_flag_for_each_option():
    assert list(options_of("between")) == [field.name for field in fields(Options)]


@pytest.mark.parametrize(
    ("method", "flags", "options"),
    [
        ("ar", "--match-colours", {"match_colours": True}),
        ("quilt", "--block 12 --seam cut", {"block": 12, "seam": "cut"}),
        ("mppca", "--no-compact --noise-width 0.5", {"compact": False, "noise_width": 0.5}),
        ("lle", "--closed-loop", {"closed_loop": True}),
        ("lds", "--basis hosvd --ranks 2,8,9", {"basis": "hosvd", "ranks": (2, 8, 9)}),
    ],
)
def test_flags_reach_the_fit(run, method, flags, options):
    run(f"fit clip.mkv -o m.safetensors --device cpu --method {method} {flags}")
    models = dt.load("m.safetensors"), dt.fit(dt.read_video("clip.mkv"), method, **options)
    assert torch.equal(*(model.sample(5, generator=seeded()) for model in models))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method ar --block 8", "--block does not apply to --method ar"),
        ("--method quilt --block 500", "block must be at most"),
        ("--method lds --basis hosvd --ranks 1.5,2,3", "whole number"),
        ("--block 8 --order 2", "no method takes"),
    ],
)
def test_a_wrong_option_is_named(run, flags, message):
    assert message in run(f"synth clip.mkv -o out.mp4 {flags}", status=2)


def test_auto_says_its_choice_in_one_line_and_a_saved_scene_takes_any_size(run):
    dt.write_video("flag.mkv", dt.examples.flag(40, (32, 48), generator=seeded()))
    said = run("synth flag.mkv -o a.mkv --size 96x64 --frames 9 --seed 1")
    assert re.search(
        r"^method videotexture: a scene \(.*stay in place\); .*keeps its shape.*$",
        said,
        re.MULTILINE,
    )
    run("fit flag.mkv -o m.safetensors")
    run("synth m.safetensors -o b.mkv --size 96x64 --frames 9 --seed 1")
    assert torch.equal(dt.read_video("a.mkv"), dt.read_video("b.mkv"))


@pytest.mark.parametrize(
    ("flags", "notice", "shape"),
    [
        ("", "at 16x16 (see --scale) and for 100 frames", (100, 3, 16, 16)),
        ("--length 25", None, (25, 3, 32, 32)),
        ("--start 125", None, (25, 3, 32, 32)),
        ("--scale 1", "read for 25 frames", (25, 3, 32, 32)),
        ("--scale 1 --length 150", None, (150, 3, 32, 32)),
    ],
)
def test_a_large_clip_is_read_in_part_with_a_notice(run, monkeypatch, flags, notice, shape):
    monkeypatch.setattr(budget, "MAX_FLOATS", 100 * 3 * 16 * 16)
    dt.write_video("long.mkv", water(150, (32, 32)))
    said = run(f"fit long.mkv -o m.safetensors --method quilt {flags}")
    assert notice in said if notice else "is large" not in said
    assert dt.load("m.safetensors").clip.shape == shape

"""What a release promises: its names, signatures and flags.

A signature that gains a parameter gets a new line below its old one in `interface.txt`, and every
old line must still hold. `python -m tests.test_interface` adds the missing lines.
"""

import ast
import dataclasses
import inspect
from itertools import zip_longest
from pathlib import Path

import pytest
from typer.main import get_command

import torchdt as dt
from docs.public import parameters, public_objects
from tests.support import METHODS, water
from torchdt import checks, randomness, tensors
from torchdt._core.description import OWN_CLASSES, import_own_classes
from torchdt._core.request import Request
from torchdt.cli import app
from torchdt.io.read import VideoInfo
from torchdt.workflows.progress import Result

FILE = Path(__file__).with_name("interface.txt")
PINNED = FILE.read_text("utf-8").splitlines()
# Pickles of these are not stored data, so their classes may move.
NOT_STORED = "dt.datasets.", "dt.losses.", "dt.transforms.", "dt.workflows."
# Defaults that have moved to a better choice since they were pinned. Each old call still runs.
NEW_DEFAULTS = {
    "dt.Quilt.fit": [("match='pixels'", "match='both'")],
    # `None` means the released value, and lets another method be the default.
    "dt.complete": [("match='pixels'", "match=None"), ("tolerance=0.02", "tolerance=None")],
}


def interface():
    for name, item in public_objects():
        yield name if inspect.ismodule(item) else name + parameters(item)
    for method, cls in METHODS.items():
        yield from (f"dt.fit {method} {option}=" for option in cls._option_names())
    yield from (f"torchdt {flag.opts[0]}" for flag in get_command(app).params)
    for name, command in get_command(app).commands.items():
        for flag in command.params:
            default = "" if flag.default in (None, False) else f" = {flag.default}"
            yield f"torchdt {name} {' '.join(flag.opts + flag.secondary_opts)}{default}"
    yield from for_model_authors()
    for record in (VideoInfo, Result, dt.workflows.Progress):
        yield from (f"{record.__name__}[{i}] is {name}" for i, name in enumerate(record._fields))
    for name, item in public_objects():
        if inspect.isclass(item) and not name.startswith(NOT_STORED):
            yield f"pickled as {item.__module__}.{item.__name__}"
    import_own_classes()
    yield from (
        f"pickled as {x.__module__}.{name}"
        for name, x in OWN_CLASSES.items()
        if not inspect.isabstract(x)
    )
    for method, cls in METHODS.items():
        if hasattr(cls, "plan"):
            plan = cls.fit(water(60)).plan()
            yield f"{method} plan{parameters(plan.__call__)}"
            fields = dataclasses.fields(plan) if dataclasses.is_dataclass(plan) else ()
            yield from (f"{method} plan.{field.name}" for field in fields)


def for_model_authors():
    """What CONTRIBUTING.md has users import and override."""
    for function in (checks.check_video, randomness.normal, tensors.as_float):
        yield f"{function.__module__}.{function.__name__}{parameters(function)}"
    for name in ("_blocks", "_noise_axes"):
        yield f"dt.Texture.{name}{parameters(getattr(dt.Texture, name))}"
    model = dt.ARTexture.fit(water())
    for name in ("axes", "learnable", "resizable", "frame_shape", "batch_shape"):
        if hasattr(model, name):
            yield f"dt.Texture.{name}"
    request = Request((), None, (3, 8, 8), False)
    shown = "frames", "generator", "lead", "loop", "noise", "shape", "size", "start"
    yield from (f"request.{name}" for name in shown if hasattr(request, name))


def call_forms(signature):
    """A signature's positional and named parameters, each with its default, and its stars."""
    found = ast.parse(f"def f{signature}: ...").body[0].args
    defaults = zip_longest(reversed(found.args), reversed(found.defaults))
    positional = [(arg.arg, value and ast.unparse(value)) for arg, value in defaults][::-1]
    keywords = zip(found.kwonlyargs, found.kw_defaults, strict=True)
    named = dict(positional) | {arg.arg: value and ast.unparse(value) for arg, value in keywords}
    return positional, named, {star for star in ("vararg", "kwarg") if getattr(found, star)}


def accepts_every_call(new, old):
    """Tell whether each call of the signature `old` means the same to `new`."""
    (old_positional, old_named, old_stars), (positional, named, stars) = map(call_forms, (old, new))
    return (
        positional[: len(old_positional)] == old_positional
        and old_named.items() <= named.items()
        and all(named[name] is not None for name in named.keys() - old_named.keys())
        and old_stars <= stars
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("(a, b=1, c=2, *, d=3, e=4)", True),
        ("(a, b=1, d=3)", True),
        ("(a, b=2, *, d=3)", False),
        ("(a, c=2, b=1, *, d=3)", False),
        ("(a, *, b=1, d=3)", False),
        ("(a, b=1, *, d=3, e)", False),
        ("(a, b=1)", False),
    ],
)
def test_a_signature_may_only_gain_optional_parameters(new, accepted):
    assert accepts_every_call(new, "(a, b=1, *, d=3)") == accepted


def test_every_pinned_line_still_holds():
    current = set(interface())
    signatures = {line.partition("(")[0]: line[line.find("(") :] for line in current if "(" in line}

    def holds(line):
        name, bracket, rest = line.partition("(")
        for old, new in NEW_DEFAULTS.get(name, ()):
            rest = rest.replace(old, new)
        if line in current:
            return True
        return bracket and name in signatures and accepts_every_call(signatures[name], f"({rest}")

    assert [line for line in PINNED if not holds(line)] == []


def unpinned():
    return [line for line in dict.fromkeys(interface()) if line not in PINNED]


def test_all_that_is_public_is_pinned():
    assert unpinned() == [], "run `python -m tests.test_interface`"


if __name__ == "__main__":
    FILE.write_text("".join(f"{line}\n" for line in PINNED + unpinned()), "utf-8")

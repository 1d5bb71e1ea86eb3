"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import torchdt as dt

PACKAGE = Path(dt.__file__).parent
# A module may import from its own package, and from those on earlier lines.
LAYERS = [
    "limits tensors",
    "checks randomness",
    "examples fitted linalg lbp survey",
    "mocap texture",
    "gaussian patches scaling",
    "between latent",
    "functional losses methods metrics",
    "io plot transforms",
    "datasets",
    "cli",
    "__init__ __main__",
]
# Files, terminals and plots are known only to these.
OUTSIDE = {"av": "io", "PIL": "io cli", "safetensors": "io", "pathlib": "io cli datasets"}
OUTSIDE |= {"typer": "cli", "rich": "cli", "matplotlib": "plot"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("part", " ".join(LAYERS).split())
def test_imports_point_one_way(part):
    depth = {name: index for index, line in enumerate(LAYERS) for name in line.split()}
    assert {path.stem for path in PACKAGE.iterdir()} - {"py", "__pycache__"} == set(depth)
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/*.py")]:
        for top, *rest in imports(path):
            assert part in OUTSIDE.get(top, part).split(), f"{path} imports {top}"
            if top == "torchdt" and (other := rest[0] if rest else "__init__") != part:
                assert depth[other] < depth[part], f"{path} imports {other}"

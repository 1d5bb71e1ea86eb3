"""Imports point one way, so a file's folder says what it may import."""

import ast
from pathlib import Path

import pytest

import torchdt as dt

PACKAGE = Path(dt.__file__).parent
# A module may import from its own package and from earlier lines, never from its own line. The
# modules of `_core` count one by one.
LAYERS = [
    "_core/__init__ _core/compat _core/devices _core/limits _core/tracing registry",
    "_core/scalars",
    "flags tensors",
    "checks randomness",
    "_core/controls _core/fitted _core/request examples lbp linalg",
    "texture",
    "_core/wrapper ops",
    "_core/clip_texture _core/stacking metrics replay scaling",
    "analysis",
    "between flow gaussian latent mocap patches",  # the families
    "directing regions",
    "auto",
    "functional io transforms",
    "datasets losses plot workflows",
    "cli",
    "__init__ __main__",
]
DEPTH = {name: index for index, line in enumerate(LAYERS) for name in line.split()}
EXCEPTIONS = [
    # Upgrading an old state builds a closed loop; these imports are inside that function.
    (("_core", "compat"), "latent"),
    (("_core", "compat"), "ops"),
    # `Texture.steered` builds a subclass; this import is inside that method.
    (("texture",), "directing"),
    # The one import between families: the patch model's guide is an AR texture.
    (("patches", "patch_texture"), "gaussian"),
    (("patches", "transport", "guides"), "gaussian"),
]
# Files, pictures, terminals and plots are known only to these.
OUTSIDE = {
    "av": "io",
    "matplotlib": "plot",
    "pathlib": "io datasets flags plot workflows cli",
    "PIL": "io mocap workflows",
    "rich": "cli",
    "safetensors": "io",
    "typer": "cli",
}


def imports(nodes, package):
    """Yield the dotted parts of every name imported at run time, inside functions too."""
    for node in nodes:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            yield from imports(node.orelse, package)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        else:
            yield from imports(ast.iter_child_nodes(node), package)


def unit(parts):
    """The name in `LAYERS` of a module, given its path within the package."""
    return "/".join(parts[: 2 if parts[0] == "_core" else 1])


def faults(root):
    for path in sorted(root.rglob("*.py")):
        place = path.relative_to(root).with_suffix("").parts
        part, tree = unit(place), ast.parse(path.read_text("utf-8"))
        for top, *rest in imports(tree.body, ["torchdt", *place[:-1]]):
            if top == "torchdt":
                other = unit(rest) if rest and unit(rest) in DEPTH else "__init__"
                if (
                    (place, other) not in EXCEPTIONS
                    and rest != ["__version__"]
                    and other != part
                    and DEPTH[other] >= DEPTH[part]
                ):
                    yield f"{'/'.join(place)} imports {other}"
            elif part not in OUTSIDE.get(top, part).split():
                yield f"{'/'.join(place)} imports {top}"


def test_imports_point_one_way():
    modules = (path.relative_to(PACKAGE).with_suffix("").parts for path in PACKAGE.rglob("*.py"))
    assert set(map(unit, modules)) == set(DEPTH)
    assert list(faults(PACKAGE)) == []


@pytest.mark.parametrize(
    ("file", "line", "other"),
    [
        ("latent/a.py", "from torchdt.patches.quilt import Quilt", "patches"),
        ("latent/deep/er/a.py", "def f():\n    import torchdt.gaussian.ar", "gaussian"),
        ("between/a.py", "from ..patches import plan", "patches"),
        ("ops/a.py", "from torchdt import metrics", "metrics"),
        ("ops/a.py", "from torchdt import Quilt", "__init__"),
        ("workflows/a.py", "import rich.progress", "rich"),
    ],
)
def test_a_wrong_import_is_found_at_any_depth(tmp_path, file, line, other):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(line)
    assert list(faults(tmp_path)) == [f"{file.removesuffix('.py')} imports {other}"]

"""Imports point one way, so a file's folder says what it may import."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import torchdt as dt
from torchdt.registry import REGISTRY

PACKAGE = Path(dt.__file__).parent
# A module may import from its own package and from earlier lines, never from its own line. The
# modules of `_core` count one by one.
LAYERS = [
    "_core/__init__ _core/devices _core/limits _core/text _core/tracing registry",
    "_core/description _core/scalars",
    "flags tensors",
    "_core/cache checks randomness",
    "_core/controls _core/properties examples lbp linalg",
    "_core/request ops",
    "metrics migrations replay",
    "_core/fitted analysis",
    "effects",
    "texture",
    "_core/clip_texture _core/stacking rescaled",
    "between flow gaussian latent mocap patches",  # the families
    "bank mixing",
    "auto compositing",
    "functional io transforms tuning",
    "editing losses",
    "neural",
    "datasets exporting plot workflows",
    "cli",
    "__init__ __main__",
]
DEPTH = {name: index for index, line in enumerate(LAYERS) for name in line.split()}
EXCEPTIONS = [
    # The one import between families: the patch model's guide is an AR texture.
    (("patches", "patch_texture"), "gaussian"),
    (("patches", "transport", "guides"), "gaussian"),
]
# Files, pictures, terminals and plots are known only to these.
OUTSIDE = {
    "av": "io editing",
    "imagecodecs": "io editing",
    "matplotlib": "plot",
    "OpenEXR": "io editing",
    "pathlib": "io editing datasets flags plot workflows cli",
    "pi_heif": "io",
    "PIL": "io editing mocap workflows",
    "rich": "cli",
    "safetensors": "io",
    "tifffile": "io editing",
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


def module_graph(root):
    """Each module, with those that it imports anywhere in its code."""
    paths = {path.relative_to(root).with_suffix("").parts: path for path in root.rglob("*.py")}
    graph = {}
    for place, path in paths.items():
        found = imports(ast.parse(path.read_text("utf-8")).body, ["torchdt", *place[:-1]])
        names = [tuple(rest) for top, *rest in found if top == "torchdt"]
        targets = (
            (name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__")) for name in names
        )
        graph[place] = {next(x for x in choices if x in paths) for choices in targets}
    return graph


def test_there_is_no_cycle_even_within_a_package(tmp_path):
    TopologicalSorter(module_graph(PACKAGE)).prepare()
    (tmp_path / "a.py").write_text("from torchdt.b import f")
    (tmp_path / "b.py").write_text("def f():\n    from torchdt import a")
    with pytest.raises(CycleError):
        TopologicalSorter(module_graph(tmp_path)).prepare()


def test_only_its_own_package_and_the_mixing_rule_test_for_a_models_class():
    homes = {method.class_name: method.module.partition(".")[0] for method in REGISTRY.values()}
    homes |= {"GaussianTexture": "gaussian", "LatentTexture": "latent", "Mix": "mixing"}
    homes |= {"Rescaled": "rescaled.py"}
    found = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "isinstance",
                "issubclass",
            ):
                names = {x.id for x in ast.walk(node.args[1]) if isinstance(x, ast.Name)}
                package = path.relative_to(PACKAGE).parts[0]
                found |= {(package, x) for x in names if homes.get(x, package) != package}
    assert found == {("mixing", "GaussianTexture")}

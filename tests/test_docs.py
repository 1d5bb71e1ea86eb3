"""The code in the README and the docs runs, page by page, on generated files."""

import doctest
import inspect
import re
import shlex
import sys
import tomllib
from importlib import import_module
from importlib.metadata import packages_distributions
from operator import attrgetter
from pathlib import Path

import pytest
import torch

import torchdt as dt
from docs.public import public_objects
from tests.support import ring, seeded, walker, water
from torchdt.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


def commands(page):
    """The arguments of each torchdt command. Under torchrun they are the same."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    found = (
        re.match(r"(?:\.venv/bin/|torchrun .* -m )?torchdt (?:-- )?(.*)", line) for line in lines
    )
    return [shlex.split(match[1], comments=True) for match in found if match]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("clips").mkdir()
    sea, mask = water(60, (48, 64)), torch.zeros(60, 1, 48, 64)
    mask[..., 20:28, 30:40] = 1
    fire, flag = (
        make(60, (48, 48), generator=seeded()) for make in (dt.examples.fire, dt.examples.flag)
    )
    for name, video in {
        **dict.fromkeys(["sea.mp4", "boats.mp4", "clips/sea.mp4"], sea),
        **dict.fromkeys(["fire.gif", "smoke.mp4"], fire),
        **{
            "flag.mp4": flag,
            "ring.png": ring(96),
            "mask.mp4": mask,
            "mask.png": mask[:1],
            "first.png": sea[:1],
            "last.png": sea[9:10],
        },
    }.items():
        dt.write_video(name, video)
    dt.write_bvh("walk.bvh", walker())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the clip has no usable jump", "ignore:'set_vital'")  # torchdata
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_the_python_runs(page, files):
    exec(compile("".join(blocks(page, "python")), page.name, "exec"), {"__name__": "page"})


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.stem)
def test_the_commands_run(page, files, capsys):
    dt.write_video("plume.webm", dt.examples.smoke(40, (32, 24), generator=seeded()), alpha=True)
    for arguments in commands(page):
        if arguments != ["demo"]:  # it has a test of its own
            with pytest.raises(SystemExit) as stop:
                main(arguments)
            assert stop.value.code == 0, capsys.readouterr().err
            assert Path(arguments[arguments.index("-o") + 1]).exists()


@every_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


PUBLIC = {name: item for name, item in public_objects() if not inspect.ismodule(item)}


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")])
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "dt": dt}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def test_every_public_class_has_an_example():
    classes = {name: item for name, item in PUBLIC.items() if inspect.isclass(item)}
    assert [name for name, item in classes.items() if ">>>" not in item.__doc__] == []


def test_the_table_of_papers_names_code_that_exists():
    rows = re.findall(r"\| `([\w/]+)\.py` \| (.*) \|", (ROOT / "docs/papers.md").read_text("utf-8"))
    assert len(rows) > 30
    for file, names in rows:
        module = import_module("torchdt." + file.replace("/", "."))
        for name in re.findall("`(.*?)`", names):
            assert attrgetter(name)(module).__module__ == module.__name__


def test_the_declared_dependencies_are_the_imported_ones():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["features"], *extras["plot"]]
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("torchdt/**/*.py"))
    owners = packages_distributions()
    tops = set(re.findall(r"^ *(?:import|from(?= [\w.]+ import )) (\w+)", source, re.M)) - {
        "torchdt"
    }
    used = [owners.get(top, [top])[0] for top in tops - sys.stdlib_module_names]
    used.append("imagecodecs")  # tifffile imports it, to read LZW and other compressions

    def names(texts):
        return {re.match(r"[\w-]+", text)[0].lower().replace("-", "_") for text in texts}

    assert names(used) == names(declared)

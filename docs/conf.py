"""The site: the README, the manual, the notebooks and the API reference. Run `make site`."""

import re
import shutil
import sys
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

sys.path.insert(0, str(Path(__file__).parents[1]))

import torchdt as dt
from docs import reference

project, release = "torchdt", dt.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

# The source is the whole repository, so that links between its files also work in the site.
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "notebooks/*.ipynb",
]
exclude_patterns = [".*", "build", "jupyter_execute", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_timeout = 600
nb_merge_streams = True
nb_execution_raise_on_error = True

autodoc_preserve_defaults = True
autosummary_generate = False
maximum_signature_line_length = 90
python_use_unqualified_type_names = True
napoleon_custom_sections = [(s, "params_style") for s in ("Options", "Options of fit", "State")]
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"torchdt {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = html_copy_source = False


def expand(app: Sphinx, page: str, source: list[str]) -> None:
    """Add the site-only content: the sidebar, built from the README's table, and the reference."""
    if page == root_doc:
        manual = re.findall(r"\]\((docs/.*?)\.md\)", source[0].partition("## Manual")[2])
        about = ["CHANGELOG", "CONTRIBUTING"]
        groups = {"Manual": manual, "Notebooks": ["notebooks/*"], "Project": about}
        for caption, pages in groups.items():
            lines = ["```{toctree}", f":caption: {caption}", ":glob:", ":hidden:", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"
    source[0] = re.sub(
        r"<!-- reference: ([\w.]+) -->",
        lambda found: f"```{{eval-rst}}\n{reference.directives(found[1])}\n```",
        source[0],
    )


def finish(app: Sphinx, error: Exception | None) -> None:
    """Make the README the front page, and warn about public names missing from the reference."""
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")
        for name in reference.names() - app.env.domains["py"].objects.keys():
            getLogger(__name__).warning("the API reference lacks %s", name)


def setup(app: Sphinx) -> None:
    app.connect("source-read", expand)
    app.connect("autodoc-process-docstring", reference.state_for_arguments, priority=0)
    app.connect("build-finished", finish)

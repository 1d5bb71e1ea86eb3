"""Rebuild what the docs generate: `api.md` from the docstrings, and the README's picture."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import pad

import torchdt as dt
from torchdt.latent.parts import Dynamics, Embedding

HERE = Path(__file__).parent
MODULES = [
    *("functional", "metrics", "losses", "transforms", "datasets", "workflows"),
    *("latent", "mocap", "examples", "plot"),
]
# PyTorch's and torchvision's hooks, which users do not call by these names.
HOOKS = {"check_inputs", "extra_repr", "make_params", "transform"}
# These come from `fit` alone, so that their state may change between releases.
FITTED_ONLY = (dt.PatchTexture, dt.Quilt, dt.VideoTexture, Embedding, Dynamics)


def public_objects() -> Iterator[tuple[str, Any]]:
    """Yield every public name with its object; a module or class precedes its members."""
    for prefix in ["dt", *(f"dt.{name}" for name in MODULES)]:
        module = dt if prefix == "dt" else getattr(dt, prefix[3:])
        yield prefix, module
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield f"{prefix}.{name}", item
                if inspect.isclass(item):
                    yield from ((f"{prefix}.{name}.{m}", getattr(item, m)) for m in methods(item))


def methods(cls: type) -> list[str]:
    """Return the public methods of a class; those that all models share stand under `Texture`."""
    shared = dt.Texture.__mro__ if issubclass(cls, dt.Texture) and cls is not dt.Texture else ()
    owners = [c for c in cls.__mro__ if c.__module__.startswith("torchdt") and c not in shared]
    names = dict.fromkeys(name for owner in owners for name in vars(owner) if name[0] != "_")
    hidden = HOOKS | ({"fit"} if cls is dt.Rescaled else set())
    return [n for n in names if n not in hidden and inspect.isroutine(getattr(cls, n))]


def parameters(item: Any) -> str:
    """Return a signature without its types."""
    if inspect.isclass(item) and issubclass(item, FITTED_ONLY):
        return ""
    own = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in own]))


def markdown(docstring: str) -> str:
    """Convert the few forms of reStructuredText and the sections that the docstrings use."""
    text = re.sub(r":math:`(.*?)`", r"$\1$", docstring, flags=re.DOTALL)
    text = re.sub(r"\.\. math:: (.*)", r"$$\1$$", text)
    text = re.sub(r":\w+:`", "`", text).replace("``", "`")
    text = re.sub(r"^([A-Z][\w `]*):\n(?=    )", r"**\1**\n\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^    (    )?", lambda m: "  " * bool(m[1]), text, flags=re.MULTILINE)


def reference() -> str:
    parts = ["# API reference", "`make docs` builds this page from the docstrings."]
    for name, item in public_objects():
        if inspect.ismodule(item):
            parts.append(f"## `{name}`")
        else:
            level = "####" if inspect.isroutine(item) and "." in item.__qualname__ else "###"
            parts.append(f"{level} `{name}`")
            if parameters(item):
                parts.append(f"`{name.rpartition('.')[2]}{parameters(item)}`")
        if item.__doc__:
            parts.append(markdown(inspect.cleandoc(item.__doc__)))
    return "\n\n".join(parts) + "\n"


def picture(frames: int = 24) -> torch.Tensor:
    """Return two generated clips, each beside a larger loop of it."""
    generator, panels = torch.Generator().manual_seed(0), []
    for make in (dt.examples.water, dt.examples.fire):
        clip = make(64, (60, 60), generator=generator)
        loop = dt.fit(clip, "ar").sample(frames, (108, 180), loop=True, generator=generator)
        panels += [pad(clip[:frames], (8, 4, 24, 24), value=1), loop]
    return torch.cat(panels, -1)


if __name__ == "__main__":
    (HERE / "api.md").write_text(reference(), "utf-8")
    dt.write_video(HERE / "loops.gif", picture(), fps=12.5, overwrite=True)

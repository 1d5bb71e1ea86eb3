"""What is public: the API reference shows these names, and the tests pin them."""

import inspect
from collections.abc import Iterator
from typing import Any

import torchdt as dt
from torchdt.latent.parts import Dynamics, Embedding

MODULES = [
    *("functional", "metrics", "losses", "transforms", "datasets", "workflows"),
    *("latent", "mocap", "examples", "plot"),
]
# PyTorch's and torchvision's hooks, which users do not call by these names.
HOOKS = {"check_inputs", "extra_repr", "make_params", "transform"}
# These are created only by `fit`, so that their state may change between releases.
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
    """Return the public methods of a class; those common to all models go under `Texture`."""
    shared = dt.Texture.__mro__ if issubclass(cls, dt.Texture) and cls is not dt.Texture else ()
    owners = [c for c in cls.__mro__ if c.__module__.startswith("torchdt") and c not in shared]
    names = dict.fromkeys(name for owner in owners for name in vars(owner) if name[0] != "_")
    hidden = HOOKS | ({"fit", "plan", "project"} if cls is dt.Rescaled else set())
    return [n for n in names if n not in hidden and inspect.isroutine(getattr(cls, n))]


def parameters(item: Any) -> str:
    """Return a signature without its types."""
    if inspect.isclass(item) and issubclass(item, FITTED_ONLY):
        return ""
    own = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in own]))

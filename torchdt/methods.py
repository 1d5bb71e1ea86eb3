"""The models' classes by the name of their method, and the check of their options."""

from collections.abc import Collection, Iterable
from importlib import import_module

from torchdt.checks import check_choice
from torchdt.registry import REGISTRY, OptionError
from torchdt.scaling import Rescaled
from torchdt.texture import Texture

METHODS: dict[str, type[Texture]] = {
    name: getattr(import_module(f"torchdt.{method.module}"), method.class_name)
    for name, method in REGISTRY.items()
}


def check_method(method: str, options: Collection[str]) -> None:
    """Require a method's name, and the names of options that it takes."""
    check_choice(method, "method", ["auto", *METHODS])
    if method == "auto":
        methods_taking(options, METHODS)
        return
    known = METHODS[method]._option_names()
    if unknown := set(options) - set(known):
        raise OptionError(method, min(unknown), known)


def methods_taking(options: Collection[str], methods: Iterable[str]) -> list[str]:
    """Return the methods that take all the options; raise if none does."""
    takers = [name for name in methods if set(options) <= set(METHODS[name]._option_names())]
    if not takers:
        raise ValueError(f"no method takes the options {', '.join(options)}")
    return takers


def methods_asked_for(options: Collection[str], methods: Iterable[str]) -> list[str]:
    """Return those of the methods that the options ask ``"auto"`` for, in the order given.

    An option that the patch model shares with another method asks for that other.
    """
    takers = methods_taking(options, methods)
    return [name for name in takers if name != "patch"] or takers


def method_of(model: Texture) -> str:
    """Return the name of a model's method, or else of its class."""
    kind = type(model.model if isinstance(model, Rescaled) else model)
    return next((name for name, cls in METHODS.items() if cls is kind), kind.__name__)

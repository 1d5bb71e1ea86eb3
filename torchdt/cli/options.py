"""The options of the methods, of in-betweening and of completion, as groups of flags."""

from dataclasses import make_dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from torchdt.cli.parsers import parse_numbers
from torchdt.registry import MATCH_COLOURS, REGISTRY, Flags


def _fit_flags() -> Flags:
    """Gather all methods' options. Each one's help begins with the methods that take it."""
    flags = {}
    for method in REGISTRY.values():
        for name, (kind, text) in method.flags.items():
            takers = ", ".join(key for key, other in REGISTRY.items() if name in other.flags)
            flags[name] = kind, f"[{takers}] {text}"
    return flags


FIT = _fit_flags()
BETWEEN: Flags = {
    "patch": (int, "The side of a patch (13)."),
    "step": (int, "The distance between patches (8 for a patch of 13)."),
    "search": (
        int,
        "The side of the region that a patch's samples come from (27 for a patch of 13).",
    ),
    "candidates": (int, "How many candidates each frame of a patch has (5)."),
    "beta": (float, "How much a turning path is favoured over a short one (1)."),
    "dimensions": (int, "The size of the tangent spaces (3)."),
    "pull": (float, "How strongly candidates are drawn toward a cross-fade (4)."),
    "pace": (float, "Raise it for a fast texture, and lower it for a calm one (0.4)."),
    "flow": (bool, "Follow optical flow where it can be trusted (default)."),
    "temperature": (float, "Above 0, blend paths by a soft minimum."),
}
FILL: Flags = {
    "block": (int, "The side of a copied block; by default from the clip."),
    "match": (str, "What blocks match on: pixels (default), lbp, both or codes."),
    "tolerance": (float, "Choose among blocks within this share of the best (0.02)."),
}


def _group(table: Flags) -> Any:
    """Return a group of flags that are all ``None`` unless given."""

    def flag(kind: Any, text: str) -> Any:
        if kind is list:
            return Annotated[Any, Option(parser=parse_numbers, metavar="A,B,C", help=text)]
        return Annotated[kind | None, Option(help=text, show_default=False)]

    return make_dataclass("Options", [(name, flag(*row), None) for name, row in table.items()])


if TYPE_CHECKING:
    FitOptions = Any
    MixOptions = Any
    BetweenOptions = Any
    FillOptions = Any
else:
    FitOptions, BetweenOptions, FillOptions = map(_group, (FIT, BETWEEN, FILL))
    MixOptions = _group(MATCH_COLOURS)

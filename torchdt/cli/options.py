"""The methods' options as flags. They are listed here so that help needs no PyTorch."""

from dataclasses import asdict, make_dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from torchdt.cli.parsers import parse_numbers

# Each option's type, and its help, which begins with the methods that take it.
FIT = {
    "match_colours": (
        bool,
        "[ar, spot] Keep the clip's histogram; by default where it would clip.",
    ),
    "block": (int, "[quilt] The side of a copied block; by default from the clip."),
    "overlap": (int, "[quilt] Of adjacent blocks; by default a sixth of the block."),
    "match": (str, "[quilt] What blocks match on: pixels (default), lbp, both or codes."),
    "tolerance": (float, "[quilt] Choose among blocks within this share of the best (0.02)."),
    "seam": (str, "[quilt] How blocks meet: feather (default) or cut."),
    "tileable": (bool, "[quilt] Make opposite borders meet."),
    "stagger": (bool, "[quilt] At the clip's size, play its halves at different times."),
    "temperature": (float, "[quilt] Above 0, blend each block with its rivals."),
    "blend": (int, "[quilt, videotexture] The frames that a jump takes; by default from the clip."),
    "dimensions": (int, "[mppca, lle, lds] Of the state; by default from the clip."),
    "neighbours": (int, "[mppca, lle] Of a frame in the embedding (15)."),
    "components": (int, "[mppca] Of the mixture (3)."),
    "compact": (bool, "[mppca] Store no frames, and lose fine detail."),
    "neighbour_width": (float, "[mppca] How many steps away motion is borrowed from (0.3)."),
    "noise_width": (float, "[mppca] The length of a perturbation, in steps (0.15)."),
    "window_width": (float, "[mppca] How many steps the state may leave the clip's path (0.1)."),
    "smoothness": (float, "[mppca] How much a neighbour's direction must agree (12)."),
    "bridges": (int, "[mppca] The most paths back to earlier frames (4)."),
    "decoding_neighbours": (int, "[lle] The frames blended into one (8)."),
    "affine": (bool, "[lle] Decode with affine weights, not convex ones."),
    "order": (int, "[lds] Of the AR model; by default from the clip."),
    "basis": (str, "[lds] pca (default) or hosvd."),
    "ranks": (list, "[lds] Of the hosvd basis, along channels, height and width."),
    "closed_loop": (bool, "[lle, lds] Steer the state along the clip; the default for lle."),
}
BETWEEN = {
    "patch": (int, "The side of a patch (13)."),
    "step": (int, "The distance between patches (8 for a patch of 13)."),
    "search": (
        int,
        "The side of the region that a patch's samples come from (27 for a patch of 13).",
    ),
    "candidates": (int, "For each frame of a patch (5)."),
    "beta": (float, "How much a turning path is favoured over a short one (1)."),
    "dimensions": (int, "Of the tangent spaces (3)."),
    "pull": (float, "How strongly candidates are drawn toward a cross-fade (4)."),
    "pace": (float, "Raise it for a fast texture, and lower it for a calm one (0.4)."),
    "flow": (bool, "Follow optical flow where it can be trusted (default)."),
    "temperature": (float, "Above 0, blend paths by a soft minimum."),
}
FILL = {
    "block": (int, "The side of a copied block; by default from the clip."),
    "tolerance": (float, "Choose among blocks within this share of the best (0.02)."),
}


def _group(table: dict[str, tuple[type, str]]) -> Any:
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
    MixOptions = _group({"match_colours": FIT["match_colours"]})


def given(group: Any) -> dict[str, Any]:
    """Return the options of a group that were set."""
    return {name: value for name, value in asdict(group).items() if value is not None}

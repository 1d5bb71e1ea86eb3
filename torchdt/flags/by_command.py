"""Which flags each command accepts. The command line and the workflows both read this table."""

from collections.abc import Iterable
from pathlib import Path

from torchdt.flags.groups import ExcerptFlags, Flag, RunFlags, TargetFlags, flags_of
from torchdt.flags.parsers import METHOD_NAMES, parse_method, parse_numbers
from torchdt.registry import MATCH_COLOURS, REGISTRY

BETWEEN_FRAMES = 30
COMPARE_FRAMES = 100
BATCH_FORMAT = "mp4"

Table = dict[str, Flag]


def _without(table: Table, *names: str) -> Table:
    return {name: flag for name, flag in table.items() if name not in names}


def _method_options() -> Table:
    """Gather all the methods' options. The help of each names the methods that accept it."""
    table = {}
    for method in REGISTRY.values():
        for name, (kind, text) in method.flags.items():
            users = ", ".join(key for key, other in REGISTRY.items() if name in other.flags)
            parser = ("A,B,C", parse_numbers) if kind is list else (None, None)
            table[name] = Flag(kind, f"[{users}] {text}", *parser)
    return table


_TARGET, _MASKED_EXCERPT, _RUN = map(flags_of, (TargetFlags, ExcerptFlags, RunFlags))
_EXCERPT = _without(_MASKED_EXCERPT, "mask", "exclude", "arrow")
_MASKED_EXCERPT["arrow"] = _MASKED_EXCERPT["arrow"]._replace(repeatable=True)
_METHOD = Flag(str, f"One of {', '.join(METHOD_NAMES)}.", "NAME", parse_method, default="auto")
_SOUND = Flag(bool | None, "Extend the clip's sound to the output's length; by default drop it.")
_SYNTH = {
    "method": _METHOD,
    **_TARGET,
    "sound": _SOUND,
    **_RUN,
    **_MASKED_EXCERPT,
    **_method_options(),
}

FLAGS: dict[str, Table] = {
    "demo": _without(_RUN, "alpha", "bits"),
    "synth": _SYNTH,
    "fit": {
        "method": _METHOD,
        "size": _TARGET["size"]._replace(
            help="The size that will be sampled: auto chooses for it, and scales a scene to it."
        ),
        **_without(_SYNTH, "bits", "sound", *_TARGET),
    },
    "mix": {
        "weights": Flag(list, "One for each input; by default equal.", "A,B,...", parse_numbers),
        "morph": Flag(bool, "Change gradually from each input into the next.", default=False),
        "map": Flag(Path, "A grey image that places the inputs: black the first, white the last."),
        "method": _METHOD._replace(help="The kind of model.", metavar="auto|patch|ar|spot"),
        **_without(_TARGET, "guide"),
        **_RUN,
        **_EXCERPT,
        "match_colours": Flag(*MATCH_COLOURS["match_colours"]),
    },
    "between": {
        "frames": Flag(int, "From each image to the next, both included.", default=BETWEEN_FRAMES),
        **_RUN,
        **_without(_EXCERPT, "stabilise"),
        "patch": Flag(int, "The side of a patch (13)."),
        "step": Flag(int, "The distance between patches (8 for a patch of 13)."),
        "search": Flag(int, "The side of a patch's search region (27 for a patch of 13)."),
        "candidates": Flag(int, "The number of candidates for each frame of a patch (5)."),
        "beta": Flag(float, "How much a curved path is favoured over a short one (1)."),
        "dimensions": Flag(int, "The dimension of the tangent spaces (3)."),
        "pull": Flag(float, "How strongly candidates are drawn toward a cross-fade (4)."),
        "pace": Flag(float, "Raise it for a fast texture, and lower it for a calm one (0.4)."),
        "hold_pace": Flag(bool, "Scale the coarse motion toward the pace (default)."),
        "flow": Flag(bool, "Follow optical flow where it is reliable (default)."),
        "temperature": Flag(float, "Above 0, blend paths by a soft minimum."),
    },
    "fill": {
        "mask": Flag(
            str,
            "An image or a video, painted or erased where to fill; auto finds what passes through.",
            "FILE|auto",
        ),
        "method": Flag(str, "patches (default), or blocks, which its options also select."),
        "sample_from": Flag(Path, "An image that is white where to copy from."),
        "size": _TARGET["size"]._replace(help="Extend the borders to this size."),
        "grow": Flag(int, "Dilate the mask by this number of pixels.", default=0),
        "sound": _SOUND._replace(help="Keep the sound; by default if the output can hold it."),
        **_RUN,
        **_without(_EXCERPT, "stabilise"),
        "block": Flag(int, "[blocks] The side of a copied block; by default from the clip."),
        "match": Flag(
            str, "[blocks] What blocks are matched on: pixels (default), lbp, both or codes."
        ),
        "tolerance": Flag(*REGISTRY["quilt"].flags["tolerance"]),
    },
    "compare": {
        "frames": Flag(int, "The length of each loop.", default=COMPARE_FRAMES),
        "features": Flag(
            bool,
            "Measure the feature distance, which downloads ResNet-18 once; "
            "by default if huggingface_hub is installed.",
        ),
        **_without(_RUN, "alpha", "bits"),
        **_EXCERPT,
    },
    "batch": {
        "count": Flag(int, "Make this number of results from each clip."),
        "format": Flag(str, "The results' suffix, as for synth.", "SUFFIX", default=BATCH_FORMAT),
        **_SYNTH,
    },
}


def check_flags(command: str, names: Iterable[str]) -> None:
    """Refuse a keyword that is not a flag of the command."""
    if unknown := set(names) - FLAGS[command].keys():
        known = ", ".join(FLAGS[command])
        raise TypeError(f"{command} has no flag {min(unknown)}; it accepts {known}")

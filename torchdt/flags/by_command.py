"""The commands and their flags. The command line and the workflows both read this table."""

from pathlib import Path
from typing import NamedTuple

from torchdt.flags.groups import Excerpt, Flag, Group, Run, Target
from torchdt.flags.kinds import FILE_OR_AUTO, METHOD, METHOD_NAMES, NUMBERS, SIZE, SWITCH, Kind
from torchdt.registry import REGISTRY

BETWEEN_FRAMES = 30
COMPARE_FRAMES = 100
BATCH_FORMAT = "mp4"


class Source(NamedTuple):
    """A command's positional argument."""

    help: str
    name: str = "source"
    is_list: bool = False


class Command(NamedTuple):
    """A command. It runs the function of its name, in the module of its name in ``workflows``."""

    help: str
    source: Source | None
    output: Flag
    flags: dict[str, Flag]


def _shared(command: str, *groups: type[Group]) -> dict[str, Flag]:
    return {name: flag for group in groups for name, flag in group.flags(command).items()}


def _method_options() -> dict[str, Flag]:
    """Gather all the methods' options. The help of each names the methods that accept it."""
    flags = {}
    for method in REGISTRY.values():
        for name, (kind, text) in method.flags.items():
            users = ", ".join(key for key, other in REGISTRY.items() if name in other.flags)
            flags[name] = Flag(NUMBERS if kind is list else Kind(kind), f"[{users}] {text}")
    return flags


_INT, _FLOAT, _TEXT, _PATH = map(Kind, (int, float, str, Path))
_CLIP = Source("A clip, a still or a folder of frames.")
_FOLDER = Flag(_PATH, "The folder to fill.")
_VIDEO = Flag(
    _PATH, "A .mp4, .mov, .webm, .mkv (lossless), .gif, .webp, .apng or .png file, or a folder."
)
_METHOD = Flag(METHOD, f"One of {', '.join(METHOD_NAMES)}.", "auto")
_OPTIONS = _method_options()
_SYNTH = {"method": _METHOD, **_shared("synth", Target, Run, Excerpt), **_OPTIONS}

_FIT = {
    "method": _METHOD,
    "size": Flag(
        SIZE, "The size that will be sampled: auto chooses for it, and scales a scene to it."
    ),
    **_shared("fit", Run, Excerpt),
    **_OPTIONS,
}
_MIX = {
    "weights": Flag(NUMBERS, "One for each input; by default equal."),
    "morph": Flag(SWITCH, "Change gradually from each input into the next.", False),
    "map": Flag(_PATH, "A grey image that places the inputs: black the first, white the last."),
    "method": Flag(METHOD._replace(metavar="auto|patch|ar|spot"), "The kind of model.", "auto"),
    **_shared("mix", Target, Run, Excerpt),
    "match_colours": _OPTIONS["match_colours"],
}
_BETWEEN = {
    "frames": Flag(_INT, "From each image to the next, both included.", BETWEEN_FRAMES),
    **_shared("between", Run, Excerpt),
    "patch": Flag(_INT, "The side of a patch (13)."),
    "step": Flag(_INT, "The distance between patches (8 for a patch of 13)."),
    "search": Flag(_INT, "The side of a patch's search region (27 for a patch of 13)."),
    "candidates": Flag(_INT, "The number of candidates for each frame of a patch (5)."),
    "beta": Flag(_FLOAT, "How much a curved path is favoured over a short one (1)."),
    "dimensions": Flag(_INT, "The dimension of the tangent spaces (3)."),
    "pull": Flag(_FLOAT, "How strongly candidates are drawn toward a cross-fade (4)."),
    "pace": Flag(_FLOAT, "Raise it for a fast texture, and lower it for a calm one (0.4)."),
    "flow": Flag(SWITCH, "Follow optical flow where it is reliable (default)."),
    "temperature": Flag(_FLOAT, "Above 0, blend paths by a soft minimum."),
}
_FILL = {
    "mask": Flag(
        FILE_OR_AUTO,
        "An image or a video, painted or erased where to fill; auto detects transient objects.",
    ),
    "method": Flag(_TEXT, "patches (default), or blocks, which its options also select."),
    "sample_from": Flag(_PATH, "An image that is white where to copy from."),
    "size": Flag(SIZE, "Extend the borders to this size."),
    "grow": Flag(_INT, "Dilate the mask by this number of pixels.", 0),
    "sound": Flag(SWITCH, "Keep the sound; by default if the output can hold it."),
    **_shared("fill", Run, Excerpt),
    "bits": Flag(Run.flags()["bits"].kind, "The bit depth; by default the input's."),
    "stabilise": Flag(SWITCH, "Move a still mask with the camera; by default if that shakes."),
    "block": Flag(_INT, "[blocks] The side of a copied block; by default from the clip."),
    "match": Flag(
        _TEXT, "[blocks] What blocks are matched on: pixels (default), lbp, both or codes."
    ),
    "tolerance": Flag(_FLOAT, f"[blocks] {REGISTRY['quilt'].flags['tolerance'][1]}"),
}
_COMPARE = {
    "frames": Flag(_INT, "The length of each loop.", COMPARE_FRAMES),
    "features": Flag(
        SWITCH,
        "Measure the feature distance, which downloads ResNet-18 once; "
        "by default if huggingface_hub is installed.",
    ),
    "steps": Flag(_INT, "Also train the neural method, for this many steps; it usually has 1200."),
    **_shared("compare", Run, Excerpt),
}
_BATCH = {
    "count": Flag(_INT, "Make this number of results from each clip."),
    "format": Flag(Kind(str, metavar="SUFFIX"), "The results' suffix, as for synth.", BATCH_FORMAT),
    **_SYNTH,
}

COMMANDS = {
    "demo": Command(
        "Make loops of generated water, fire, a flag, a photograph and a mix. Needs no input file.",
        None,
        _FOLDER._replace(default=Path("torchdt-demo")),
        _shared("demo", Run),
    ),
    "synth": Command(
        "Make video of any length and size from a short clip.",
        Source("A clip, a folder of frames, a model or a .bvh take."),
        _VIDEO,
        _SYNTH,
    ),
    "inspect": Command(
        "Print what synth would do, and draw a pixel grid, the mask and the arrows on a frame.",
        _CLIP,
        Flag(_PATH, "The picture to write, such as a .png."),
        {"plain": Flag(SWITCH, "Write the frame alone, to paint a mask on.", False), **_SYNTH},
    ),
    "fit": Command(
        "Fit a model and save it, to use instead of the clip.",
        _CLIP,
        Flag(_PATH, "The .safetensors file to write."),
        _FIT,
    ),
    "mix": Command(
        "Mix textures, morph from one to the next, or place them side by side.",
        Source("Two or more clips, stills or saved models.", "sources", is_list=True),
        Flag(_PATH, "A video or image as for synth, or a .safetensors model."),
        _MIX,
    ),
    "between": Command(
        "Generate the frames between images of a texture.",
        Source("Two or more images of one size.", "keys", is_list=True),
        _VIDEO,
        _BETWEEN,
    ),
    "fill": Command(
        "Fill holes in a video, or extend its borders, from the rest of it.", _CLIP, _VIDEO, _FILL
    ),
    "compare": Command(
        "Run every method that suits a clip; write a video and a page that show them side by side.",
        _CLIP,
        _FOLDER,
        _COMPARE,
    ),
    "batch": Command(
        "Run synth on many clips or seeds, alone or under torchrun. A rerun skips finished work.",
        Source("A folder of clips, or one clip or model."),
        _FOLDER,
        _BATCH,
    ),
}

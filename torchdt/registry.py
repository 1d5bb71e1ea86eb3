"""The methods, one entry each. Importing this does not import PyTorch, so ``--help`` is instant.

An entry gives a model its names in ``torchdt`` and ``torchdt.fit``, support for saving, its flags,
a trial in ``compare``, and the contract test.
"""

from collections.abc import Collection
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # so that type checkers know `torchdt.ARTexture` and the others
    from torchdt.flow.flow_texture import FlowTexture as FlowTexture
    from torchdt.gaussian.ar import ARTexture as ARTexture
    from torchdt.gaussian.spot import SpotNoise as SpotNoise
    from torchdt.latent.textures import LDSTexture as LDSTexture
    from torchdt.latent.textures import LLETexture as LLETexture
    from torchdt.latent.textures import MPPCATexture as MPPCATexture
    from torchdt.neural.texture import NeuralTexture as NeuralTexture
    from torchdt.patches.patch_texture import PatchTexture as PatchTexture
    from torchdt.patches.quilt import Quilt as Quilt
    from torchdt.patches.video_texture import VideoTexture as VideoTexture
    from torchdt.texture import Texture

# Each option's name, with its type and its help.
Flags = dict[str, tuple[type, str]]


class Method(NamedTuple):
    """Where a model's class is, and what the workflows must know of it."""

    module: str
    class_name: str
    flags: Flags
    """The options of its ``fit``. Methods that share an option must share its entry."""
    ranks: dict[str, int]
    """Its rank, where 0 is best, for each kind of clip that it suits: ``"still"``,
    ``"texture"`` or ``"scene"``."""
    copies: int = 1
    """How many float copies of a clip it holds while fitting; the reading budget is divided by
    this. With 0 it uses the clip as it is stored, and gets full-size frames as bytes."""
    compares_frames: bool = False
    """Whether it compares all pairs of a clip's frames, which limits their number."""


_MATCH_COLOURS: Flags = {
    "match_colours": (bool, "Keep the clip's histogram; by default if samples would saturate.")
}
_BLEND: Flags = {"blend": (int, "The length of a cross-fade in frames; by default from the clip.")}
_TEMPERATURE: Flags = {"temperature": (float, "Above 0, blend the best candidates by a softmax.")}
_DIMENSIONS: Flags = {"dimensions": (int, "The size of the state; by default from the clip.")}
_NEIGHBOURS: Flags = {"neighbours": (int, "How many neighbours a frame has in the embedding (15).")}
_CLOSED_LOOP: Flags = {"closed_loop": (bool, "Steer the state along the clip, nearly as a replay.")}

REGISTRY = {
    "ar": Method("gaussian.ar", "ARTexture", _MATCH_COLOURS, ranks={"texture": 2}),
    "spot": Method(
        "gaussian.spot", "SpotNoise", _MATCH_COLOURS, ranks={"still": 2, "texture": 3}, copies=4
    ),
    "quilt": Method(
        "patches.quilt",
        "Quilt",
        {
            "block": (int, "The side of a copied block; by default from the clip."),
            "overlap": (int, "How far adjacent blocks overlap; by default a sixth of the block."),
            "match": (str, "What blocks are matched on: both (default), pixels, lbp or codes."),
            "tolerance": (float, "Choose among blocks within this fraction of the best (0.02)."),
            "seam": (str, "How blocks meet: feather (default) or cut."),
            "tileable": (bool, "Make opposite borders meet."),
            "stagger": (bool, "At the clip's size, play its halves at different times."),
            **_TEMPERATURE,
            **_BLEND,
        },
        ranks={"still": 1, "texture": 1},
        compares_frames=True,
    ),
    "videotexture": Method(
        "patches.video_texture",
        "VideoTexture",
        {**_BLEND, "align": (bool, "Align a cross-fade by optical flow (default), or dissolve.")},
        ranks={"texture": 7, "scene": 1},
        copies=0,
        compares_frames=True,
    ),
    "mppca": Method(
        "latent.textures",
        "MPPCATexture",
        {
            **_DIMENSIONS,
            **_NEIGHBOURS,
            "components": (int, "How many subspaces the mixture has (3)."),
            "compact": (bool, "Store no frames (default); without it, keep all detail."),
            "neighbour_width": (float, "Borrow motion from this far away, in frame steps (0.3)."),
            "noise_width": (
                float,
                "The size of a perturbation, in frame steps; by default from the clip.",
            ),
            "window_width": (
                float,
                "How far the state may leave the clip's path; by default from the clip.",
            ),
            "smoothness": (float, "How much a neighbour's direction must agree (12)."),
            "bridges": (int, "The maximum number of paths back to earlier frames (4)."),
        },
        ranks={"texture": 4, "scene": 2},
        copies=2,
        compares_frames=True,
    ),
    "lle": Method(
        "latent.textures",
        "LLETexture",
        {
            **_DIMENSIONS,
            **_NEIGHBOURS,
            "decoding_neighbours": (int, "How many frames are blended into one (3)."),
            "affine": (bool, "Decode with affine weights, not convex ones."),
            **_BLEND,
            **_CLOSED_LOOP,
        },
        ranks={"texture": 5, "scene": 3},
        copies=2,
        compares_frames=True,
    ),
    "lds": Method(
        "latent.textures",
        "LDSTexture",
        {
            **_DIMENSIONS,
            "order": (int, "The order of the AR model; by default from the clip."),
            "basis": (str, "pca (default) or hosvd."),
            "ranks": (list, "The ranks of the hosvd basis, along channels, height and width."),
            **_CLOSED_LOOP,
        },
        ranks={"texture": 6, "scene": 4},
        copies=2,
        compares_frames=True,
    ),
    "patch": Method(
        "patches.patch_texture",
        "PatchTexture",
        {
            "layout": (str, "Where patches may go: free, rows or fixed; by default from the clip."),
            "patch_size": (int, "The side of a patch in pixels; by default from the clip."),
            "patch_frames": (int, "How many frames a patch lasts; by default from the clip."),
            **_TEMPERATURE,
        },
        ranks={"still": 0, "texture": 0, "scene": 0},
        copies=0,
    ),
    "flow": Method(
        "flow.flow_texture",
        "FlowTexture",
        {"period": (int, "The length of a cycle in frames; by default from the picture's size.")},
        ranks={"texture": 8, "scene": 5},
        copies=0,
    ),
    "neural": Method(
        "neural.texture",
        "NeuralTexture",
        {"steps": (int, "The number of training steps (1200).")},
        ranks={},  # it trains for minutes, so only a user chooses it
        copies=2,
    ),
}


def model_class(method: str) -> "type[Texture]":
    """Import and return the class of a method's models."""
    entry = REGISTRY[method]
    return getattr(import_module(f"torchdt.{entry.module}"), entry.class_name)


def method_of(model: "Texture") -> str:
    """Return the name of the first method in a model, or else that of its class."""
    names = {method.class_name: name for name, method in REGISTRY.items()}
    classes = (type(part).__name__ for part in model.modules())
    return next((names[name] for name in classes if name in names), type(model).__name__)


def check_method(method: str, options: Collection[str]) -> None:
    """Require the name of a method, and the names of options that it accepts."""
    if not isinstance(method, str) or method not in ("auto", *REGISTRY):
        raise ValueError(f"method must be one of auto, {', '.join(REGISTRY)}; got {method!r}")
    if method == "auto":
        methods_with_options(options)
        return
    known = model_class(method)._option_names()
    if unknown := set(options) - set(known):
        raise OptionError(method, min(unknown), known)


def methods_with_options(options: Collection[str]) -> list[str]:
    """Return the methods that accept all these options."""
    if not options:  # without importing them all
        return list(REGISTRY)
    found = [name for name in REGISTRY if set(options) <= set(model_class(name)._option_names())]
    if not found:
        raise ValueError(f"no method takes the options {', '.join(options)}")
    return found


class OptionError(TypeError):
    """An option that the named method does not accept. The command line rewords it."""

    def __init__(self, method: str, option: str, known: list[str]) -> None:
        super().__init__(method, option, known)
        self.method, self.option, self.known = method, option, known

    def __str__(self) -> str:
        return f"{self.method} has no option {self.option}; it takes {', '.join(self.known)}"

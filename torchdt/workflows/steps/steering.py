"""Applying the flags `speed`, `drift`, `angle` and `zoom`."""

from typing import Any

from torchdt.analysis.kinds import layout_of
from torchdt.analysis.stats import ClipStats
from torchdt.flags.groups import Target
from torchdt.patches.patch_texture import PatchTexture
from torchdt.texture import Texture
from torchdt.workflows.steps.inputs import Input


def with_controls(model: Texture, target: Target) -> Texture:
    """Return the model steered by the controls that are given."""
    return model.steered(**target.controls) if target.controls else model


def needs_free_layout(source: Input, method: str, options: dict[str, Any], target: Target) -> bool:
    """Tell whether the controls would move a scene out of view, and no layout was chosen."""
    return (
        bool(_spatial_controls(target))
        and method in ("auto", "patch")
        and options.get("layout", "auto") == "auto"
        and options.keys() <= set(PatchTexture._option_names())
        and isinstance(source.content, ClipStats)
        and not source.has_cut
        and (source.mask is not None or layout_of(source.content) != "free")
    )


def free_layout_notice(target: Target) -> str:
    return (
        f"method patch, layout free: `{min(_spatial_controls(target))}` moves the whole picture, "
        "so the scene is treated as a texture; `layout` fixed keeps it, mirrored at its borders"
    )


def _spatial_controls(target: Target) -> set[str]:
    return target.controls.keys() - {"speed"}

"""Converting wide-gamut, HDR and ICC-profiled colours to sRGB, as a player would show them."""

import struct
from collections.abc import Callable
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from PIL import Image, ImageCms
from torch import Tensor

from torchdt.io.decoders.frame import peak_of, split_alpha
from torchdt.ops.srgb import linear_to_srgb, srgb_to_linear

# Codes of ITU-T H.273. All are transfer functions; UNSPECIFIED also applies to primaries.
UNSPECIFIED = 2
LINEAR = 8
PQ = 16
HLG = 18
# The chromaticities (x, y) of red, green, blue and white.
SRGB = (0.64, 0.33), (0.3, 0.6), (0.15, 0.06), (0.3127, 0.329)
BT2020 = (0.708, 0.292), (0.17, 0.797), (0.131, 0.046), (0.3127, 0.329)
P3 = (0.68, 0.32), (0.265, 0.69), (0.15, 0.06), (0.3127, 0.329)
# By H.273 code. Other primaries are close enough to sRGB that players do not convert them.
WIDE_GAMUTS = {9: BT2020, 11: P3, 12: P3}
# From XYZ to the cone responses in which one white is adapted to another.
BRADFORD = (0.8951, 0.2664, -0.1614), (-0.7502, 1.7135, 0.0367), (0.0389, -0.0685, 1.0296)
REFERENCE_WHITE = 203  # nits; the diffuse white of HDR (ITU-R BT.2408)
KNEE = 0.5  # fraction of the reference white, above which highlights are compressed
DISPLAY_GAMMA = 2.2  # of the sRGB reference display
LOOKUP_LEVELS = 2**16  # entries in a transfer function's lookup table, for float input

Array = NDArray[Any]
Curve = Callable[[Tensor], Tensor]


class ColourSpace(NamedTuple):
    """A file's colour metadata. The ICC profile is used only if :attr:`is_tagged` is false."""

    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    profile: bytes | None = None
    exceeds_white: bool = False
    """Whether linear light rises above 1, in this frame or another of its sequence."""

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (PQ, HLG) or self.exceeds_white

    @property
    def is_tagged(self) -> bool:
        """Whether the tags name something other than sRGB."""
        return self.is_hdr or self.transfer == LINEAR or self.primaries in WIDE_GAMUTS

    def to_srgb(self, array: Array) -> Array:
        """Convert ``(H, W[, C])``: grey or RGB, with optional alpha. Ignore a broken profile."""
        if not (self.is_tagged or self.profile):
            return array
        colours, alpha = split_alpha(array)
        if self.profile and not self.is_tagged:
            colours = _convert_by_profile(colours, self.profile)
        else:
            colours = _convert_by_tags(colours, self)
        if colours.dtype != alpha.dtype:
            alpha = alpha.astype(np.float32) / peak_of(alpha) * peak_of(colours)
        return np.concatenate([colours, alpha.astype(colours.dtype)], 2) if alpha.size else colours


def _convert_by_tags(colours: Array, space: ColourSpace) -> Array:
    curves: dict[int, Curve] = {PQ: _pq_to_linear, HLG: _hlg_to_linear, LINEAR: torch.clone}
    light = _to_linear(colours, [curves.get(space.transfer, srgb_to_linear)] * colours.shape[2])
    return _displayed(light, space)


def light_to_srgb(light: Array, space: ColourSpace) -> Array:
    """Convert linear light ``(H, W, C)``, with white at 1."""
    return _displayed(torch.from_numpy(light).permute(2, 0, 1).clone(), space)


def to_srgb_gamut(chromaticities: ArrayLike) -> Tensor:
    """Return the matrix from linear RGB of these primaries and white to linear sRGB."""
    return torch.from_numpy(np.linalg.solve(_to_cones(SRGB), _to_cones(chromaticities))).float()


def _displayed(light: Tensor, space: ColourSpace) -> Array:
    if len(light) == 3 and space.primaries in WIDE_GAMUTS:
        light = torch.tensordot(to_srgb_gamut(WIDE_GAMUTS[space.primaries]), light, 1).relu_()
    shown = _tone_map(light).pow_(1 / DISPLAY_GAMMA) if space.is_hdr else linear_to_srgb(light)
    return shown.permute(1, 2, 0).numpy()


def _convert_by_profile(colours: Array, profile: bytes) -> Array:
    target = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
    grey = colours.shape[2] == 1
    try:
        if grey or colours.dtype != np.uint8:  # Pillow's transforms support only 8-bit colour
            if (shown := _convert_by_curves(colours, profile, target.tobytes())) is not None:
                return shown
            if grey:
                return colours
            colours = (colours / peak_of(colours) * 255).round().astype(np.uint8)
        source = ImageCms.getOpenProfile(BytesIO(profile))
        return np.asarray(ImageCms.profileToProfile(Image.fromarray(colours), source, target))
    except (ImageCms.PyCMSError, struct.error, IndexError, ValueError):
        return colours


def _convert_by_curves(colours: Array, profile: bytes, target: bytes) -> Array | None:
    """Apply a matrix/TRC profile at full precision. Return ``None`` for the rare other kinds."""
    tags, names = _icc_tags(profile), "k" if colours.shape[2] == 1 else "rgb"
    needed = [f"{name}TRC" for name in names] + [f"{name}XYZ" for name in names if name != "k"]
    if not set(needed) <= set(tags):
        return None
    light = _to_linear(colours, [_icc_curve(tags[f"{name}TRC"]) for name in names])
    if len(light) == 3:
        matrix = torch.linalg.solve(_icc_matrix(_icc_tags(target)), _icc_matrix(tags))
        # Two sRGB profiles differ by rounding within this tolerance, and need no conversion.
        if not torch.allclose(matrix, torch.eye(3), atol=2e-3):
            light = torch.tensordot(matrix, light, 1)
    return linear_to_srgb(light.nan_to_num_()).permute(1, 2, 0).numpy()


def _icc_tags(profile: bytes) -> dict[str, bytes]:
    (count,) = struct.unpack_from(">I", profile, 128)
    table = struct.iter_unpack(">4s2I", profile[132 : 132 + 12 * min(count, 100)])
    return {name.decode("latin-1"): profile[start : start + size] for name, start, size in table}


def _icc_matrix(tags: dict[str, bytes]) -> Tensor:
    columns = [struct.unpack_from(">3i", tags[f"{name}XYZ"], 8) for name in "rgb"]
    return torch.tensor(columns, dtype=torch.float32).T / 2**16


def _icc_curve(tag: bytes) -> Curve:
    """Read a table, a gamma or a parametric curve of the ICC format."""
    if tag.startswith(b"curv"):
        table = np.frombuffer(tag, ">u2", struct.unpack_from(">I", tag, 8)[0], 12)
        if len(table) < 2:
            return lambda x: x ** (int(table[0]) / 256 if len(table) else 1)
        knots = np.linspace(0, 1, len(table))
        return lambda x: torch.from_numpy(np.interp(x.numpy(), knots, table / 65535))
    (kind,) = struct.unpack_from(">H", tag, 8)
    count = (1, 3, 4, 5, 7)[kind]
    given = [value / 2**16 for value in struct.unpack_from(f">{count}i", tag, 12)]
    gamma, a, b, c, d, e, f = given + [1, 1, 0, 0, 0, 0, 0][count:]
    if kind == 2:
        c, e = 0, c
    return lambda x: torch.where(x >= d, (a * x + b).relu() ** gamma + e, c * x + f)


def _to_linear(colours: Array, curves: list[Curve]) -> Tensor:
    """Decode each channel of ``(H, W, C)`` with its curve, to linear light ``(C, H, W)``."""
    if colours.dtype.kind != "u":
        colours = (colours * (LOOKUP_LEVELS - 1)).round().astype(np.uint16)
    levels = torch.linspace(0, 1, peak_of(colours) + 1, dtype=torch.float32)
    tables = [curve(levels).float().numpy() for curve in curves]
    return torch.from_numpy(np.stack([t.take(colours[..., k]) for k, t in enumerate(tables)]))


def _to_cones(chromaticities: ArrayLike) -> Array:
    """Return the matrix from RGB to cone responses, relative to those of its white."""
    x, y = np.transpose(chromaticities)
    primaries, white = np.split(BRADFORD @ np.stack([x, y, 1 - x - y]), [3], 1)
    return primaries * np.linalg.solve(primaries, white).T / white


def _pq_to_linear(signal: Tensor) -> Tensor:
    """Decode PQ (ITU-R BT.2100) to linear light, with the reference white at 1."""
    root = signal ** (32 / 2523)
    relative = ((root - 107 / 128).relu() / (2413 / 128 - 2392 / 128 * root)) ** (8192 / 1305)
    return 10_000 / REFERENCE_WHITE * relative


def _hlg_to_linear(signal: Tensor) -> Tensor:
    """Decode HLG to linear light on a 1,000-nit display. Gamma is per channel, as in FFmpeg."""
    upper = (((signal - 0.55991073) / 0.17883277).exp() + 0.28466892) / 12
    return 1000 / REFERENCE_WHITE * torch.where(signal <= 0.5, signal.square() / 3, upper) ** 1.2


def _tone_map(light: Tensor) -> Tensor:
    """Compress highlights with Reinhard's curve, per channel, so they desaturate as on film."""
    excess = (light - KNEE).relu_()
    return light.clamp_max_(KNEE).addcdiv_(excess, 1 + excess / (1 - KNEE))

"""The sRGB transfer function (IEC 61966-2-1), with a finite gradient at black."""

from torch import Tensor


def srgb_to_linear(signal: Tensor) -> Tensor:
    """Return the light that a signal stands for."""
    curve = ((signal.clamp_min(0.04045) + 0.055) / 1.055) ** 2.4
    return curve.where(signal > 0.04045, signal / 12.92)


def linear_to_srgb(light: Tensor) -> Tensor:
    """Return the signal for light, which is first clipped to [0, 1]."""
    light = light.clamp(0, 1)
    curve = 1.055 * light.clamp_min(0.0031308) ** (1 / 2.4) - 0.055
    return curve.where(light > 0.0031308, 12.92 * light)

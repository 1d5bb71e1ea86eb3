"""Colour matching: one fixed map from a Gaussian's colours to the exemplar's.

This is histogram matching on brightness. A pixel's *score* is its brightness as a z-score. It
selects the mean colour of the exemplar's pixels at the same brightness quantile; that curve from
score to colour is the *ramp*. The pixel's residual colour is scaled to the exemplar's standard
deviation at that quantile. So fire runs from black through red to white, whereas matching each
channel separately would speckle it with green. The map is fixed and acts on each pixel alone, so it
works in streams and cannot flicker.

A *palette* ``(C + 1, K)`` is a lookup table at ``K`` evenly spaced scores, the *knots*. The first
``C`` rows hold the ramp minus the Gaussian's linear ramp, in standard deviations of brightness. The
last row holds the gain of the residual, minus 1. A palette of zeros is the identity. The palette of
an RGBA model may have a further row, for the contrast of its colours; see :func:`with_contrast`.
"""

import math

import torch
from torch import Tensor

from torchdt._core.tracing import has_values
from torchdt.ops.periodic import periodic_component
from torchdt.tensors import add_product, as_float, cumulative_sum, divide, safe_sqrt, widened

KNOT_RANGE = 4.0  # standard deviations on either side of the mean
KNOTS = 33  # entries in a palette

# The histogram is estimated from a subsample of the clip.
HISTOGRAM_FRAMES = 16  # at most
HISTOGRAM_PIXELS = 2**18  # approximate total over those frames

# Clamping a fraction s of the values loses about s / 2 of the sharpness and of the motion.
MAX_CLIPPING = 0.15  # fraction outside [0, 1]; above it, matching is on by default

# A nonlinear ramp is steeper on average than a linear one of the same variance, so it raises
# sharpness and motion. A ramp that is too steep is blurred, which lowers its contrast instead.
MAX_STEEPENING = 1.08  # RMS slope, relative to the linear ramp's
MAX_BLURS = 16  # blur levels, from slight to completely flat

VARIANCE_FLOOR = 1e-6  # fraction of the brightness variance; a smaller residual is rounding error

INVERSE_KNOTS = 257  # entries in the lookup table that inverts a palette
BRIGHTNESS_NOISE = 0.15  # standard deviations of brightness; the error assumed when inverting


def mean_colour(video: Tensor) -> Tensor:
    """Return the mean of each channel, ``([B,] C)``, reading a frame at a time."""
    # Averaging offsets from one pixel makes the mean of a constant clip exact.
    origin = as_float(video[..., 0, :, :1, :1])
    means = [(as_float(frame) - origin).mean((-2, -1)) for frame in video.unbind(-4)]
    total = widened(torch.stack(means)).sum(0)
    return (origin[..., 0, 0] + total / video.shape[-4]).to(origin.dtype)


def fit_palette(video: Tensor, match_colours: bool | None) -> Tensor | None:
    """Return the palette ``([B,] C + 1, KNOTS)`` of a video, or ``None`` if matching is off.

    The histogram is that of the periodic component: the model drops smooth shading, and matching
    its contrast too would exaggerate the detail. If ``match_colours`` is ``None``, matching is on
    if the clip lies in [0, 1] and a Gaussian of its mean and variance would often fall outside.
    """
    if not isinstance(match_colours, bool | None):
        raise TypeError(f"match_colours must be True, False or None, got {match_colours!r}")
    if match_colours is False:
        return None
    frames = video[..., :: math.ceil(video.shape[-4] / HISTOGRAM_FRAMES), :, :, :]
    stride = math.ceil(
        math.sqrt(frames.shape[-4] * math.prod(frames.shape[-2:]) / HISTOGRAM_PIXELS)
    )
    needed = (
        None
        if match_colours
        else _often_out_of_range(as_float(frames[..., ::stride, ::stride].detach()))
    )
    if needed is not None and has_values(needed) and not needed:
        return None
    samples = [periodic_component(f)[..., ::stride, ::stride].clone() for f in frames.unbind(-4)]
    colours = torch.cat(samples, -1).flatten(-2)
    palette = _palette_of(widened(colours)).to(colours.dtype)
    # Tracing and vmap cannot branch on `needed`, so zero the palette, which makes it the identity.
    return palette if needed is None else palette * needed


def check_palette(palette: Tensor | None, channels: int) -> None:
    """Require a row for each channel and one for the gain, and allow RGBA its row of contrast."""
    allowed = (5, 6) if channels == 4 else (channels + 1,)
    if palette is not None and palette.shape[-2] not in allowed:
        raise ValueError(
            f"palette must have shape ([B,] C+1, K), C = {channels}; got {tuple(palette.shape)}"
        )


def with_rows(palette: Tensor, rows: int) -> Tensor:
    """Return an equivalent palette with more rows, to stack or mix it with one that has them."""
    return torch.nn.functional.pad(palette, (0, 0, 0, rows - palette.shape[-2]))


def with_contrast(
    kernel: Tensor, palette: Tensor | None, contrast: Tensor, dims: int
) -> tuple[Tensor, Tensor | None]:
    """Return a kernel and a palette that scale the colours by ``contrast``, but not alpha.

    Scaling the kernel ``([B,] C, columns, *extent)`` is enough, except for RGBA with a palette:
    that would change the score, and so alpha. There the palette scales the colours after matching,
    and its last row holds the contrast, minus 1.
    """
    channels = kernel.shape[-dims - 2]
    if palette is None or channels != 4:
        gains = _channel_gains(contrast.unsqueeze(-1), channels, -1)
        return kernel * gains.view(*gains.shape, *[1] * (dims + 1)), palette
    palette = with_rows(as_float(palette), 6).expand(*contrast.shape or palette.shape[:-2], -1, -1)
    row = (1 + palette[..., 5:, :]) * contrast[..., None, None] - 1
    return kernel, torch.cat([palette[..., :5, :], row], -2)


def _channel_gains(contrast: Tensor, channels: int, dim: int) -> Tensor:
    """Repeat a contrast along ``dim`` for each colour. Alpha, the last of four channels, gets 1."""
    colours = [contrast] * 3 + [torch.ones_like(contrast)]
    return torch.cat(colours, dim) if channels == 4 else contrast


def _split(palette: Tensor, channels: int) -> tuple[Tensor, Tensor | None]:
    """Return the lookup table ``(..., C + 1, K)``, and any gains of contrast ``(..., 1, C, 1)``."""
    if palette.shape[-2] == channels + 1:
        return palette, None
    contrast = 1 + palette[..., None, -1:, :].mean(-1, keepdim=True)
    return palette[..., :-1, :], _channel_gains(contrast, channels, -2)


def apply_palette(centred: Tensor, covariance: Tensor, palette: Tensor) -> Tensor:
    """Pass zero-mean Gaussian frames through a palette.

    Args:
        centred: The frames, ``(..., [B,] T, C, H, W)``.
        covariance: The covariance of a pixel's channels, ``([B,] C, C)``.
        palette: The colour map, ``([B,] C + 1, K)``.
    """
    deviation, slope = _brightness_line(covariance.unsqueeze(-3))
    palette, gains = _split(palette, centred.shape[-3])
    colours = centred.flatten(-2)
    last = palette.shape[-1] - 1
    score = colours.mean(-2, keepdim=True) * divide(1, deviation)
    position = (score * (last / (2 * KNOT_RANGE)) + last / 2).clamp(0, last)
    looked_up = _interpolate(palette.unsqueeze(-3), position)
    matched = torch.addcmul(colours, looked_up[..., :-1, :], deviation)
    matched = add_product(matched, looked_up[..., -1:, :], colours - slope * score)
    return (matched if gains is None else matched * gains).reshape(centred.shape)


def undo_palette(matched: Tensor, covariance: Tensor, palette: Tensor) -> Tensor:
    """Approximately invert :func:`apply_palette`.

    The ramp is not one-to-one: many scores give black. So each brightness maps to the posterior
    mean of the score, under a standard normal prior and Gaussian noise on the brightness.
    """
    deviation, slope = _brightness_line(covariance.unsqueeze(-3))
    palette, gains = _split(palette, matched.shape[-3])
    colours, last = matched.flatten(-2), palette.shape[-1] - 1
    colours = colours if gains is None else divide(colours, gains)
    grid = torch.linspace(0, 1, INVERSE_KNOTS, dtype=palette.dtype, device=palette.device)
    scores = KNOT_RANGE * (2 * grid - 1)
    ramp = scores + _interpolate(palette[..., None, :-1, :].mean(-2, keepdim=True), last * grid)
    low, high = ramp.amin(-1, keepdim=True), ramp.amax(-1, keepdim=True)
    errors = (low.lerp(high, grid).mT - ramp) / BRIGHTNESS_NOISE
    inverse = ((-(errors.square() + scores.square()) / 2).softmax(-1) @ grid).unsqueeze(-2)

    brightness = colours.mean(-2, keepdim=True) * divide(1, deviation)
    position = _interpolate(
        inverse, divide(brightness - low, high - low).clamp(0, 1) * (INVERSE_KNOTS - 1)
    )
    line = slope * KNOT_RANGE * (2 * position - 1)
    looked_up = _interpolate(palette.unsqueeze(-3), last * position)
    tint = colours - line - deviation * looked_up[..., :-1, :]
    tint = tint - tint.mean(-2, keepdim=True)
    return (line + tint / (1 + looked_up[..., -1:, :]).clamp_min(1)).reshape(matched.shape)


def _palette_of(colours: Tensor) -> Tensor:
    """Return the palette of pixels ``(..., C, N)``."""
    count = colours.shape[-1]
    centred = colours - colours.mean(-1, keepdim=True)
    deviation, slope = _brightness_line(centred @ centred.mT / count)
    score, order = divide(centred.mean(-2, keepdim=True), deviation).sort(stable=True)
    residual = centred.take_along_dim(order, -1) - slope * score

    knots = torch.linspace(
        -KNOT_RANGE, KNOT_RANGE, KNOTS, dtype=colours.dtype, device=colours.device
    )
    half = KNOT_RANGE / (KNOTS - 1)
    edges = count * torch.special.ndtr(torch.cat([knots - half, knots[-1:] + half]))

    def by_rank(values: Tensor) -> Tensor:
        """Average over the pixels in each knot's quantile bin."""
        sums = cumulative_sum(torch.nn.functional.pad(values, (1, 0)))
        return _interpolate(sums, edges).diff() / edges.diff()

    tint = by_rank(residual)
    energy = residual.square().sum(-2, keepdim=True)
    variance = (by_rank(energy) - tint.square().sum(-2, keepdim=True)).clamp_min(0)
    floor = VARIANCE_FLOOR * deviation.square()
    gain = safe_sqrt(divide(variance + floor, energy.mean(-1, keepdim=True) + floor))
    ramp = _limit_steepness(slope * by_rank(score) + tint, slope, knots)
    return torch.cat([divide(ramp - slope * knots, deviation), gain - 1], -2)


def _limit_steepness(ramp: Tensor, slope: Tensor, knots: Tensor) -> Tensor:
    """Blur a ramp until its RMS slope is within ``MAX_STEEPENING``, preserving its mean colour.

    Each blur averages the ramp over noisy scores that have correlation ``rho`` with the true one.
    That rounds the ramp's corners first, so black stays black. Scaling the ramp toward its mean
    would lift black to grey.
    """
    rho = torch.linspace(1, 0, MAX_BLURS + 1, dtype=knots.dtype, device=knots.device)
    rho = rho[1:, None, None]
    blurs = (-(knots - rho * knots.unsqueeze(1)).square() / (2 * (1 - rho**2))).softmax(-1)
    ramps = torch.cat([ramp.unsqueeze(-3), ramp.unsqueeze(-3) @ blurs.mT], -3)
    probability = torch.special.ndtr(knots).diff()
    steepness = ((ramps.diff() / knots.diff()).square() * probability).sum((-2, -1), keepdim=True)
    allowed = MAX_STEEPENING**2 * slope.square().sum(-2, keepdim=True).unsqueeze(-3)
    # Apply each blur in full while the ramp is too steep, and the last one just enough.
    fractions = divide(steepness[..., :-1, :, :] - allowed, -steepness.diff(dim=-3)).clamp(0, 1)
    return ramp + (fractions * ramps.diff(dim=-3)).sum(-3)


def _brightness_line(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the brightness's standard deviation, and the linear ramp's slope ``(..., C, 1)``."""
    deviation = safe_sqrt(covariance.mean((-2, -1), keepdim=True))
    return deviation, divide(covariance.mean(-1, keepdim=True), deviation)


def _often_out_of_range(frames: Tensor) -> Tensor:
    """Tell whether a Gaussian with the frames' mean and variance would often leave [0, 1]."""
    are_colours = (frames.amin() >= 0) & (frames.amax() <= 1)  # other data is never clamped
    centre = frames.mean((-2, -1), keepdim=True).mean(-4, keepdim=True)  # `std_mean` is far slower
    deviation = (frames - centre).square().mean((-2, -1)).mean(-2).sqrt()
    mean = centre.flatten(-4)
    outside = torch.special.ndtr(-mean / deviation) + torch.special.ndtr((mean - 1) / deviation)
    visible = deviation > 1 / 255
    return are_colours & (outside.where(visible, 0).mean(-1) > MAX_CLIPPING).any()


def _interpolate(table: Tensor, position: Tensor) -> Tensor:
    """Read the rows of ``table`` at fractional indices; all but the last axes broadcast."""
    floor = position.detach().floor()
    rows = torch.broadcast_shapes(table.shape[:-1], position.shape[:-1])
    index = floor.long().clamp(0, table.shape[-1] - 1).expand(*rows, -1)
    values, slopes = (x.expand(*rows, -1) for x in (table, table.diff(append=table[..., -1:])))
    return torch.addcmul(values.gather(-1, index), slopes.gather(-1, index), position - floor)

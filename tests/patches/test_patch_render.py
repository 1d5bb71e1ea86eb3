"""The patch model's renderer, compared with a slow version that loops over the cells."""

import math
from itertools import product

import pytest
import torch
from scipy.ndimage import gaussian_filter, uniform_filter
from torch.nn.functional import interpolate, pad
from torch.testing import assert_close

import torchdt as dt
from tests.support import pond, seeded, water
from torchdt import metrics
from torchdt.patches.transport import tiles
from torchdt.patches.transport.fades import fade


def narrow(tent):
    return (tent * math.pi / 2).sin().square()


def slow_frame(clip, sources, geometry, grid):
    """Lay each patch over the frame with its windows, then restore the energy of both bands."""
    size, full = (grid.down.length, grid.across.length), clip.shape[-2:]
    moving = [0, *(dim + 2 for dim in (0, 1) if not geometry.pinned[dim])]
    mean = clip.mean(moving, keepdim=True)
    spacing = max(2, geometry.stride / 6)

    def points(length):
        count = round(length / spacing)
        return ((torch.arange(count) + 0.5) * (length / count)).double()

    small = (clip - mean)[..., points(full[0]).long(), :][..., points(full[1]).long()]
    sigma = geometry.stride / 4 / spacing
    blur = {"mode": "nearest", "radius": math.ceil(2 * sigma), "axes": (2, 3)}
    shading = torch.from_numpy(gaussian_filter(small.numpy(), sigma, **blur))
    fine = small - shading
    if step := geometry.grain:
        grey = pad((clip - mean).mean(1, True), (step, 0, step, 0), "replicate")
        before = torch.cat([grey[..., :-step, step:], grey[..., step:, :-step]], 1)
        slopes = grey[..., step:, step:] - before
        fine = slopes[..., points(full[0]).long(), :][..., points(full[1]).long()]

    def tent(axis, index, positions):
        before, here, after = (axis.cut(index + k) for k in (-1, 0, 1))
        return (
            1 - (positions - here) / torch.where(positions < here, before - here, after - here)
        ).relu()

    blend, parts = 0, []
    for row, column in product(range(grid.down.blocks + 1), range(grid.across.blocks + 1)):
        cell = row % grid.down.cells, column % grid.across.cells
        axes = list(zip((grid.down, grid.across), (row, column), size, full, strict=True))
        for (time, *centre), weight in zip(
            sources.centres[cell], sources.weights[cell], strict=True
        ):
            pixels, samples, windows, tents = [], [], [], []
            for dim, (axis, index, length, own) in enumerate(axes):
                shift = centre[dim] - axis.cut(index if not axis.pinned else cell[dim])
                pixels.append((torch.arange(length) + shift).clamp(0, own - 1))
                windows.append(narrow(tent(axis, index, torch.arange(length).double() + 0.5)))
                count = small.shape[dim + 2]
                sample = (points(length).float() + shift) * (count / own)
                samples.append(sample.clamp(0, count - 1).long())
                tents.append(tent(axis, index, points(length)))
            blend = (
                blend + weight * torch.outer(*windows) * clip[time][:, pixels[0]][..., pixels[1]]
            )
            low, high = (x[time][:, samples[0]][..., samples[1]] for x in (shading, fine))
            wide, thin = weight * torch.outer(*tents), weight * torch.outer(*map(narrow, tents))
            parts.append((low, high, wide[None], thin[None]))
    low, detail, wide, thin = map(torch.stack, zip(*parts, strict=True))

    def gain(band, weights):
        energy, mixing = (band.square() * weights).sum((0, 1)), 1 - weights.square().sum((0, 1))
        lost = energy - (band * weights).sum(0).square().sum(0)
        lost, max_lost = (
            torch.from_numpy(uniform_filter(x, 5, mode="constant")) for x in (lost, energy * mixing)
        )
        fraction = (lost / (max_lost + (1e-4 * (clip.max() - clip.min())) ** 2)).clamp(0, 1)
        return (1 - fraction * mixing).rsqrt().clamp_max(2)

    detail_gain = gain(detail, thin)
    correction = gain(low, wide) * (low * wide).sum(0) - detail_gain * (low * thin).sum(0)
    detail_gain, correction = (
        interpolate(x[None], size, mode="bilinear")[0] for x in (detail_gain[None], correction)
    )
    frame = mean[0] + detail_gain * (blend - mean[0]) + correction
    return frame.clamp(clip.amin(moving, keepdim=True)[0], clip.amax(moving, keepdim=True)[0])


@pytest.mark.parametrize(("temperature", "grain"), [(0, 0), (0.3, 0), (0.3, 2)])
@pytest.mark.parametrize(
    ("layout", "size"), [("free", (37, 31)), ("rows", (26, 41)), ("fixed", (26, 30))]
)
def test_the_render_agrees_with_a_slow_version(layout, size, temperature, grain):
    clip = water(24, (26, 30)).double()
    model = dt.PatchTexture.fit(clip, layout=layout, temperature=temperature, patch_size=16)
    model.grain = grain
    plan = model.plan(size, frames=model.period, generator=seeded())
    shown = next(fade(plan._layers, plan._geometry, plan._grid, loop=False))
    for time, frame in enumerate(plan(clip)):
        sources = type(shown)(*(part[0, 0, time] for part in shown))
        assert_close(
            frame, slow_frame(clip, sources, plan._geometry, plan._grid), atol=1e-5, rtol=0
        )


def test_the_gain_restores_the_energy_of_uncorrelated_detail():
    noise = torch.randn(30, 3, 64, 64)
    video = dt.PatchTexture.fit(noise, layout="free").sample(30, generator=seeded())
    assert video.std() == pytest.approx(1, abs=0.08)  # a plain blend keeps about two thirds
    assert metrics.sharpness(video / 8 + 0.5, noise / 8 + 0.5) == pytest.approx(1, abs=0.08)


def test_the_gain_restores_fine_detail_where_the_shapes_of_large_patches_agree():
    generator = seeded()
    shapes = interpolate(torch.randn(1, 1, 8, 8, generator=generator), 192, mode="bicubic")
    swell = torch.arange(48).mul(math.pi / 4).sin().view(-1, 1, 1, 1)
    clip = 0.5 + 0.1 * shapes * swell + 0.02 * torch.randn(48, 1, 192, 192, generator=generator)
    model = dt.PatchTexture.fit(clip, layout="fixed", patch_size=96)

    def sharpness():
        plan = model.plan(frames=8, generator=seeded())
        for index, layer in enumerate(plan._layers):  # whole swells apart, so only noise differs
            times = layer.centres[..., 0].random_(1, 4, generator=generator)
            times.mul_(8).add_(index * model.period % 8)
        return metrics.sharpness(plan(clip), clip)

    assert sharpness() == pytest.approx(1, abs=0.05)
    model.grain = 0
    assert sharpness() < 0.9


def test_a_cpu_gathers_nothing_where_nothing_moves_and_once_where_neighbours_agree(monkeypatch):
    gathered, gather = [], tiles._gather_segments
    monkeypatch.setattr(
        tiles, "_gather_segments", lambda *a: gathered.append(len(a[1])) or gather(*a)
    )
    clip = pond()
    plan = dt.PatchTexture.fit(clip, patch_size=16).plan(frames=8, generator=seeded())
    for index, layer in enumerate(plan._layers):  # every cell plays the clip from its frame 20
        layer.centres[..., 0] = 20 + index * plan._geometry.period
    start = 20 + plan._geometry.period // 2
    assert_close(plan(clip), clip[start : start + 8], atol=1e-5, rtol=0)
    assert sum(gathered) == 16 * plan._geometry.period * (len(plan._layers) - 2)

"""Each row of the table in docs/conventions.md as a function of one tensor, with a small input."""

import re
from functools import partial
from pathlib import Path

import torch

import torchdt as dt
from tests.support import METHODS, crossing, random_psd, seeded, shaken, valley, water
from torchdt import functional, losses

TEXT = (Path(__file__).parents[1] / "docs/conventions.md").read_text()
ROWS = {
    name: [cell.strip() for cell in cells[1:]]
    for line in TEXT.partition("## Gradients")[2].partition("\n## ")[0].splitlines()
    if line.startswith("| `") and (cells := line.split("|")[1:-1])
    for name in re.findall("`(.+?)`", cells[0])
}
# Where the inputs are made, and in which precision.
DEVICE, DTYPE = "cpu", torch.float64
# Returns the generator for a random call; `None` is the global one.
generator = type(None)


def placed(x):
    return x.to(DEVICE, DTYPE.to_complex() if x.is_complex() else DTYPE)


def noise(*shape):
    return placed(torch.randn(shape, generator=seeded(3), dtype=torch.float64))


def clip(seed=0, size=(8, 8), frames=8):
    return placed(water(frames, size, seed)) + 0.02 * noise(frames, 3, *size).roll(seed, 0)


def pair_for_a_pyramid():
    """Two frames, large enough that their optical flow is found on two levels."""
    return clip(size=(24, 26), frames=2)


def sparks():
    """Fire on black, for which colour matching comes on by itself."""
    return (20 * clip() + 2 * noise(8, 3, 8, 8) - 11).sigmoid()


def of_model(cls):
    if cls in (dt.ARTexture, dt.SpotNoise, dt.LDSTexture):
        drive = noise(*cls.fit(sparks()).noise_shape(3))
        return lambda video: cls.fit(video).sample(3, noise=drive), sparks()
    example = pair_for_a_pyramid() if cls is dt.FlowTexture else clip()
    return lambda video: cls.fit(video).sample(3, generator=generator()), example


def of_models(function):
    others, drive = [dt.ARTexture.fit(clip(k, (4, 4))) for k in (1, 2)], noise(2, 3, 4, 4)
    return lambda video: function([dt.ARTexture.fit(video), *others], drive), clip(0, (4, 4))


def of_loss(loss):
    target = clip(1, frames=3 + 2)
    return lambda video: loss(video, target), clip(frames=4)


def of_matrices(function):
    others = placed(random_psd(2, 2, 3, rank=5, dtype=torch.complex128))
    return lambda a: function(a @ a.mT + others[0], others), noise(2, 3, 3)


def by_gain(function, x):
    """What is measured from `x` counts as a constant, and does not change with its gain."""
    return lambda gain: function(gain * x), x.new_ones(())


def of_projection(temperature):
    model = dt.PatchTexture.fit(clip(), temperature=temperature)
    if temperature:
        return lambda guide: model.project(guide, generator=generator()), clip(1, frames=2)
    guide = clip(1, frames=2)
    return lambda video: dt.PatchTexture.fit(video).project(guide, generator=generator()), clip()


def of_completion():
    mask = torch.zeros(8, 8, dtype=torch.bool, device=DEVICE)
    mask[3:5, 3:5] = True
    return lambda video: dt.complete(video, mask, block=6, generator=generator()), clip(frames=2)


def of_inbetween(temperature):
    ends = clip(0, (8, 8))[::7]
    options = {"patch": 5, "flow": False, "temperature": temperature}
    return by_gain(lambda pair: dt.inbetween(*pair, 4, **options), ends)


def three_way(models, drive):
    return dt.mix(models, [0.5, 0.3, 0.2], tolerance=1e-9).sample(2, noise=drive)


def of_arrows():
    mask = torch.ones(8, 10, dtype=torch.bool, device=DEVICE)
    starts = placed(torch.tensor([[1, 1], [8, 2], [4, 6]]))
    return lambda x: functional.flow_from_arrows(torch.cat([starts, x], 1), mask), noise(3, 2)


def shaky():
    return placed(shaken(valley(4, (48, 48)), 0.03)[0])


CALLS = {
    **{cls.__name__: lambda cls=cls: of_model(cls) for cls in METHODS.values()},
    "project": lambda: of_projection(0),
    "project, soft": lambda: of_projection(0.2),
    "mix": lambda: of_models(three_way),
    "morph": lambda: of_models(
        lambda m, _: torch.stack(list(dt.morph(m[:2], [[1, 1], [1, 1.1]], generator=generator())))
    ),
    "ot_distance": lambda: of_models(lambda models, _: dt.ot_distance(*models[:2])),
    "complete": of_completion,
    "inbetween": lambda: of_inbetween(0),
    "inbetween, soft": lambda: of_inbetween(0.1),
    "stabilise": lambda: by_gain(dt.stabilise, shaky()),
    "transient_mask": lambda: (functional.transient_mask, placed(crossing(40, (48, 64), 3))),
    "flow_from_arrows": of_arrows,
    "optical_flow": lambda: (functional.optical_flow, pair_for_a_pyramid()),
    "retime": lambda: (partial(functional.retime, speed=0.6), clip(size=(12, 14), frames=2)),
    "camera_motion": lambda: (functional.camera_motion, shaky()),
    "sqrtm": lambda: of_matrices(lambda a, _: functional.sqrtm(a)),
    "bures_distance": lambda: of_matrices(lambda a, b: functional.bures_distance(a, b[1])),
    "bures_geodesic": lambda: of_matrices(lambda a, b: functional.bures_geodesic(a, b[1], 0.3)),
    "bures_barycenter": lambda: of_matrices(
        lambda a, b: functional.bures_barycenter(
            torch.cat([a[None], b]), [5, 3, 2], tolerance=1e-11
        )
    ),
    **{
        name: lambda name=name: (getattr(functional, name), clip(size=(5, 6), frames=3))
        for name in functional.__all__
        if "lbp" in name or name == "periodic_component"
    },
    "bleed_colours": lambda: (functional.bleed_colours, 0.5 + noise(4, 5, 6).tanh() / 3),
    "curvature_costs": lambda: by_gain(functional.curvature_costs, noise(4, 3, 20)),
    "shortest_path": lambda: (lambda x: functional.shortest_path(x)[0], noise(4, 3, 3)),
    "shortest_path, soft": lambda: (lambda x: functional.shortest_path(x, 0.5)[1], noise(4, 3, 3)),
    "chi_square": lambda: (partial(functional.chi_square, noise(5).exp()), noise(3, 5).exp()),
    "composite": lambda: (
        lambda x: functional.composite(clip(frames=2), x, (0.6, 1.2, 7.1, 6.8), 0.8)[0],
        clip(1, (5, 6), 2),
    ),
    "PatchLoss": lambda: of_loss(partial(losses.PatchLoss(samples=8), generator=generator())),
    "FeatureLoss": lambda: of_loss(
        partial(losses.FeatureLoss(torch.sin, samples=16, directions=4), generator=generator())
    ),
    "BuresLoss": lambda: of_loss(losses.BuresLoss((2, 4, 4))),
    "LBPTopLoss": lambda: of_loss(losses.LBPTopLoss(4)),
    "SlicedWassersteinLoss": lambda: of_loss(
        partial(losses.SlicedWassersteinLoss(samples=16, directions=4), generator=generator())
    ),
}

"""Every public computation as a function of one tensor, with a small input.

These extend `tests/calls.py`. Each random call draws from a seeded CPU generator, so that its
values can be compared across devices.
"""

from dataclasses import replace
from functools import partial

import torch
from torchvision.tv_tensors import Video

import torchdt as dt
from tests import calls
from tests.calls import clip, placed
from tests.support import METHODS, bobbing, flashing, seeded, shore, valley, walker, water
from torchdt import metrics, transforms

MIXABLE = "ar", "spot", "patch"


def sampled(model, frames=5, size=None, **options):
    return model.sample(frames, size, generator=seeded(), **options)


def of_fit(method, video=None, size=None, loop=False, n=None, frames=9, **options):
    video = clip(size=(14, 18), frames=20) if video is None else placed(video)
    return lambda x: sampled(dt.fit(x, method, **options), frames, size, loop=loop, n=n), video


def of_bytes(method, **options):
    """The gradient reaches the floats that `trainable` makes of the bytes."""
    video = valley(24, (20, 28)).mul(255).byte().to(calls.DEVICE)
    model = dt.fit(video, method, **options).to(calls.DTYPE)
    return lambda gain: gain * sampled(model, loop=True), placed(torch.ones(()))


def fitted(video, method):
    return dt.fit(video, method, **{"layout": "free"} if method == "patch" else {})


def of_mosaic():
    models = [fitted(clip(k), "patch") for k in (0, 1)]
    return lambda x: sampled(dt.mosaic(models, x.sigmoid())), calls.noise(2, 10, 12)


def of_steering(method):
    model = fitted(clip(size=(8, 10)), method)

    def steered(x):
        return sampled(
            model.steered(speed=x[0], drift=x[1:3], angle=x[3], zoom=x[4], contrast=x[5])
        )

    return steered, placed(torch.tensor([0.6, 0.7, -0.4, 25, 1.3, 0.9]))


def of_mix(method, morph=False):
    def mixed(video):
        models = [fitted(x, method) for x in (video, clip(1, (6, 10)), 1 - clip(2))]
        if not morph:
            # Until a nearly singular matrix has converged, its gradient depends on rounding.
            options = {} if method == "patch" else {"tolerance": 1e-10}
            return sampled(dt.mix(models, [0.5, 0.3, 0.2], **options))
        weights = [[1, 0, 0], [0.5, 0.5, 0], [0.3, 0.3, 0.4]]
        return torch.stack(list(dt.morph(models, weights, generator=seeded())))

    return mixed, clip()


def of_stepping(method):
    def stepped(video):
        model = dt.fit(video, method)
        state = model.step(model.initial_state(generator=seeded()), generator=seeded(1))[1]
        return model.step(state, generator=seeded(2))[0] + sampled(model, 1, start=video[:3])

    return stepped, clip()


def of_collection(function):
    clips = torch.stack([clip(0), clip(1), 1 - clip(2), 1 - clip(3)])
    return lambda videos: function(dt.ARTexture.fit(videos)), clips


def of_martin_distances():
    fit = partial(dt.LDSTexture.fit, dimensions=2, order=1)
    return lambda video: dt.martin_distances([fit(video)], [fit(clip(1))]), clip()


def of_plan(method):
    model = fitted(clip(size=(14, 18)), method)
    return model.plan((16, 20), generator=seeded()), clip(1, (14, 18))


def of_metric(name):
    exemplar, metric = clip(1, (14, 18)), getattr(metrics, name)
    if name == "feature_distance":
        return lambda video: metric(video, exemplar, torch.square), clip(0, (14, 18))
    if name in ("drift", "seam", "steadiness"):
        return metric, clip(0, (14, 18))
    return lambda video: metric(video, exemplar), clip(0, (14, 18))


def of_transform(transform, *labels):
    def transformed(video):
        result = transform(Video(video, requires_grad=None), *labels)
        return result[0] if labels else result

    return transformed, torch.stack([clip(), clip(1)])


def of_mocap():
    take = walker()

    def round_trip(values):
        motion = replace(take, values=values)
        return dt.mocap.from_features(dt.mocap.to_features(motion), motion).positions()

    return round_trip, placed(take.values)


def of_dataset(kind):
    def first(video):
        models = [dt.ARTexture.fit(x) for x in (video, clip(1))]
        return next(iter(kind(models, 4, seed=1)))[0].as_subclass(torch.Tensor)

    return first, clip()


def of_compositor(masks=False):
    models = [fitted(clip(k), "ar") for k in (0, 1)]
    options = {"objects": 2, "distractors": models[1:], "resolution": 8, "generator": seeded()}
    compositor = transforms.Compositor(models[:1], **options)

    def composited(videos):
        videos, target = compositor(videos, generator=seeded())
        return dt.datasets.detection_target(target, 0)[0]["boxes"] if masks else videos

    return composited, torch.stack([clip(), clip(1)]) / 2


def of_bank():
    bank = dt.TextureBank([fitted(clip(k), "ar") for k in (0, 1)], 6, generator=seeded())

    def batch(x):
        controls = {"speed": x[0], "drift": x[1:3], "angle": x[3], "zoom": x[4], "contrast": x[5]}
        return bank([1, 0], 3, (6, 7), generator=seeded(), **controls)

    return batch, placed(torch.tensor([0.6, 0.7, -0.4, 25, 0.7, 0.9]))


def grainy_shore():
    """Without grain, the sky's patches would be equal, and any of them could get the gradient."""
    clip = shore(20, (18, 20))
    return clip + 0.02 * torch.randn(clip.shape, generator=seeded())


def corner(size):
    mask = torch.zeros(size, dtype=torch.bool, device="cpu")
    mask[4:, 6:] = True
    return mask


def passing(shape):
    hole = torch.zeros(shape, dtype=torch.bool, device="cpu")
    hole[3:6, 4:10, 4:10] = hole[:, 15:18, 20:23] = True
    return hole


CASES = {
    **calls.CALLS,
    **{f"{name}, loop": lambda name=name: of_fit(name, loop=True, n=2) for name in METHODS},
    **{
        f"{name}, enlarged batch": lambda name=name: of_fit(
            name, torch.stack([clip(k, (14, 18), 12) for k in (0, 1)]), (19, 24), n=4, frames=3
        )
        for name, cls in METHODS.items()
        if cls.resizable
    },
    "fit": lambda: of_fit("auto", valley(30, (20, 28))),
    "fit, texture": lambda: of_fit("auto"),
    "fit, masked": lambda: of_fit("ar", water(12, (24, 28)), mask=corner((24, 28))),
    "fit, excluded": lambda: of_fit("ar", water(12, (24, 28)), exclude=passing((12, 24, 28))),
    "fit, solid": lambda: of_fit("auto", bobbing(), loop=True, frames=12),
    "fit, flash": lambda: of_fit("auto", flashing(24, (32, 32), [9]), frames=24),
    "quilt, cut": lambda: of_fit("quilt", seam="cut", tileable=True, match="codes"),
    "quilt, soft": lambda: of_fit("quilt", temperature=0.2, match="lbp"),
    "quilt, staggered": lambda: of_fit("quilt", stagger=True),
    "videotexture, flow": lambda: of_fit("videotexture", water(30), loop=True, frames=12, blend=8),
    "mppca, full": lambda: of_fit("mppca", compact=False),
    "lle, closed": lambda: of_fit("lle", closed_loop=True, affine=True, loop=True),
    "lds, hosvd": lambda: of_fit("lds", basis="hosvd", closed_loop=True),
    "patch, rows": lambda: of_fit("patch", grainy_shore(), (18, 26), layout="rows"),
    "patch, fixed": lambda: of_fit("patch", layout="fixed", temperature=0.1),
    "patch, bytes": lambda: of_bytes("patch", layout="fixed"),
    "videotexture, bytes": lambda: of_bytes("videotexture"),
    "LatentTexture": lambda: (lambda video: sampled(dt.LatentTexture.fit(video)), clip()),
    "Rescaled": lambda: (lambda x: sampled(dt.Rescaled(dt.LDSTexture.fit(x), (11, 13))), clip()),
    **{f"{name}, steered": lambda name=name: of_steering(name) for name in MIXABLE},
    **{f"{name}, mixed": lambda name=name: of_mix(name) for name in MIXABLE},
    **{f"{name}, morphed": lambda name=name: of_mix(name, morph=True) for name in MIXABLE},
    **{f"{name}, stepped": lambda name=name: of_stepping(name) for name in ("ar", "lds")},
    **{f"{name}, plan": lambda name=name: of_plan(name) for name in ("quilt", "patch")},
    "mosaic": of_mosaic,
    "TextureBank": of_bank,
    "tune": lambda: (
        lambda x: dt.tune(fitted(x, "ar"), x, ["contrast"], generator=seeded()).values["contrast"],
        clip(),
    ),
    "Compositor": of_compositor,
    "detection_target": lambda: of_compositor(masks=True),
    "log_prob": lambda: (lambda video: dt.ARTexture.fit(video).log_prob(clip(1)), clip()),
    "stack": lambda: of_collection(lambda batch: sampled(dt.stack([batch[2], batch[0]]))),
    "ot_distances": lambda: of_collection(lambda batch: dt.ot_distances(batch[:2], batch[2:])),
    "cluster": lambda: of_collection(lambda batch: dt.cluster(batch, 2, generator=seeded())[0]),
    "complete, patches": lambda: (
        lambda video: dt.complete(video, passing((12, 24, 28)), size=(24, 32), generator=seeded()),
        clip(0, (24, 28), 12),
    ),
    "complete, extended": lambda: (
        lambda video: dt.complete(video, size=(10, 14), match="both", generator=seeded()),
        clip(frames=3),
    ),
    "Inbetweener": lambda: (
        lambda ends: dt.Inbetweener(patch=5).to(ends)(*ends, 5),
        clip(0, (20, 24))[::7],
    ),
    "SoftLBP": lambda: (lambda image: dt.SoftLBP().to(image)(image), clip()[0]),
    "SoftLBPTop": lambda: (lambda x: dt.SoftLBPTop(4, mapping="uniform").to(x)(x), clip()),
    **{name: lambda name=name: of_metric(name) for name in metrics.__all__},
    "LBPTopCodes": lambda: of_transform(transforms.LBPTopCodes()),
    "LBPTopHistogram": lambda: of_transform(transforms.LBPTopHistogram(mapping="uniform")),
    "OTMixUp": lambda: of_transform(
        transforms.OTMixUp(num_classes=2), torch.arange(2, device=calls.DEVICE)
    ),
    "Resynthesis": lambda: of_transform(transforms.Resynthesis()),
    "TextureOverlay": lambda: of_transform(transforms.TextureOverlay(dt.ARTexture.fit(clip(2)))),
    "PerClip": lambda: (transforms.PerClip(transforms.Resynthesis(), 4), clip()),
    "SyntheticClips": lambda: of_dataset(dt.datasets.SyntheticClips),
    "SyntheticMixes": lambda: of_dataset(dt.datasets.SyntheticMixes),
    "SyntheticComposites": lambda: of_dataset(
        lambda models, frames, seed: dt.datasets.SyntheticComposites(
            [clip(2)], models, frames, (12, 12), seed=seed
        )
    ),
    "SyntheticMosaics": lambda: of_dataset(partial(dt.datasets.SyntheticMosaics, size=(9, 9))),
    "martin_distances": of_martin_distances,
    "lbp_top_histogram, cells": lambda: (
        partial(dt.functional.soft_lbp_top_histogram, window=(4, 4, 2)),
        clip(),
    ),
    "motion capture": of_mocap,
}

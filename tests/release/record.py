"""Records what a release leaves with its users: pickled models, `state_dict`s and saved files.

Run it once for each release, with that release's package first on the path:

    PYTHONPATH=CHECKOUT python -P tests/release/record.py tests/release/COMMIT.tar.xz

The archive holds `NAME.pickle` for every model and layer, and `NAME.result`, what `use` made of it
then. A model also has `NAME.state` and `NAME.safetensors`, and `NAME.loop`, the frames of a loop.
"""

import io
import pickle
import sys
import tarfile
import warnings
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

import torchdt as dt

FITS = {
    **{name: (name, {}) for name in ("ar", "spot", "quilt", "videotexture", "mppca", "lle", "lds")},
    "ar-palette": ("ar", {"match_colours": True}),
    "quilt-lbp": ("quilt", {"match": "lbp", "seam": "cut"}),
    "mppca-full": ("mppca", {"compact": False}),
    "lle-open": ("lle", {"closed_loop": False}),
    "lle-closed": ("lle", {"closed_loop": True}),
    "lds-hosvd": ("lds", {"basis": "hosvd"}),
    "lds-closed": ("lds", {"closed_loop": True}),
    "patch-free": ("patch", {"layout": "free"}),
    "patch-rows": ("patch", {"layout": "rows"}),
    "patch-fixed": ("patch", {"layout": "fixed"}),
    "flow": ("flow", {}),
}


def seeded():
    return torch.Generator().manual_seed(0)


def use(item, clip):
    """Return what a model makes of a seed, or a layer of a clip."""
    if isinstance(item, dt.Texture):
        return item.sample(4, generator=seeded())
    return item(clip[0], clip[5], 4) if isinstance(item, dt.Inbetweener) else item(clip[:4])


def loop(model):
    return model.sample(9, loop=True, generator=seeded())


def methods(clip):
    """Yield a model of every method, and every layer."""
    for name, (method, options) in FITS.items():
        yield name, dt.fit(clip, method, **options)
    stored, latent = clip.mul(255).round().byte(), dt.latent
    yield "ar-trainable", dt.ARTexture.fit(clip).trainable()
    yield "latent", dt.LatentTexture.fit(clip, embedding=latent.LLE, dynamics=latent.Traversal)
    yield "patch-bytes", dt.PatchTexture.fit(stored, layout="fixed")
    yield "videotexture-bytes", dt.VideoTexture.fit(stored)
    yield "inbetweener", dt.Inbetweener(patch=5)
    yield "soft-lbp", dt.SoftLBP(4)
    yield "soft-lbp-top", dt.SoftLBPTop(4)


def disc(size, x, y, radius):
    rows, columns = (torch.arange(float(n)) for n in size)
    return torch.hypot(columns - x, rows.unsqueeze(1) - y) < radius


def scene():
    """A disc that bobs on water, under one flash, as bytes of few levels, which compress well."""
    clip = 0.6 * dt.examples.water(48, (40, 40), generator=seeded()).mean(1, keepdim=True)
    for frame, y in zip(clip, 20 + 3 * (torch.arange(48) * torch.pi / 8).sin(), strict=True):
        frame[:, disc((40, 40), 20, y, 5)] = 0.7
    clip[20:22] = 1.5 * clip[20:22] + 0.25
    return clip.clamp(0, 1).mul(63).round().mul(4).byte()


def compositions(clip):
    """Yield models that are built from others, in every way that the interface offers."""
    water, other = (dt.PatchTexture.fit(x, layout="free") for x in (clip, 1 - clip.flip(-1)))
    replay, ramp = dt.VideoTexture.fit(clip), torch.linspace(0, 1, 12).expand(8, 12)
    moves = {"speed": 0.7, "drift": (1, -0.5), "angle": 20, "zoom": 1.3}
    yield "rescaled", dt.Rescaled(replay, (10, 10))
    yield "rescaled-twice", dt.Rescaled(dt.Rescaled(replay, (10, 10)), (6, 12))
    yield "steered", water.steered(**moves)
    yield "steered-twice", water.steered(drift=(1, 0)).steered(speed=2, angle=10)
    yield "steered-batch", replay.steered(speed=torch.tensor([0.5, 1.5]))
    yield "steered-contrast", water.steered(contrast=0.7)
    yield "steered-trainable", water.trainable().steered(zoom=0.8)
    yield "steered-rescaled", dt.Rescaled(dt.ARTexture.fit(clip), (16, 20)).steered(**moves)
    yield "rescaled-steered", dt.Rescaled(replay.steered(**moves), (16, 20))
    yield "mix", dt.mix([water, other], [0.3, 0.7])
    yield "mix-nested", dt.mix([dt.mix([water, other], [1, 1]), water.steered(zoom=2)], [2, 1])
    yield "mix-steered", dt.mix([water, other], [[1, 1], [1, 3]]).steered(drift=(0, 1))
    yield "mosaic-repeated", dt.mosaic([water, other, water], torch.stack([ramp, 1 - ramp, ramp]))

    large, mask = scene(), disc((40, 40), 18, 21, 11)
    yield "masked", dt.fit(large, "videotexture", mask=mask)
    yield "masked-ar", dt.fit(large, "ar", mask=mask)
    yield "masked-steered", dt.fit(large, "videotexture", mask=mask).steered(**moves)
    yield "masked-flow", dt.fit(large, "flow", mask=mask, size=(44, 44))
    yield "automatic", dt.fit(large)
    yield "automatic-whole", dt.fit(large, mask=disc((40, 40), 20, 20, 24), size=(44, 44))


def as_bytes(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def files():
    """Yield the name and content of each file in the archive."""
    clip = dt.examples.water(24, (8, 10), generator=seeded())
    yield "clip", as_bytes(clip)
    for name, item in (*methods(clip), *compositions(clip)):
        yield f"{name}.pickle", pickle.dumps(item)
        yield f"{name}.result", as_bytes(use(item, clip).detach().clone())
        if isinstance(item, dt.Texture):
            yield f"{name}.loop", as_bytes(loop(item).detach().clone())
            yield f"{name}.state", as_bytes(item.state_dict())
            dt.save(item, "model.safetensors", overwrite=True)
            yield f"{name}.safetensors", Path("model.safetensors").read_bytes()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tarfile.open(sys.argv[1], "x:xz") as archive, TemporaryDirectory() as temp, chdir(temp):
        for name, content in files():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))

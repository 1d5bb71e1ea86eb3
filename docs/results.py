"""The moving result of each job, from generated clips. The site's pages show them."""

from collections.abc import Callable

import torch
from torch import Tensor

import torchdt as dt
from torchdt.plot import play

Videos = dict[str, Tensor]


def loop() -> Videos:
    clip = dt.examples.waves(100)
    return {"clip": clip, "a wider loop": dt.fit(clip).sample(60, (96, 256), loop=True)}


def cinemagraph() -> Videos:
    clip, mask = dt.examples.waves(60), torch.zeros(1, 1, 96, 128)
    mask[..., 20:76, 30:98] = 1
    return {"clip": clip, "mask": mask, "loop": dt.fit(clip, mask=mask[0, 0]).sample(50, loop=True)}


def photograph() -> Videos:
    picture, mask = dt.examples.waves(1), torch.zeros(96, 128, dtype=torch.bool)
    mask[30:] = True
    flow = dt.functional.flow_from_arrows([[64, 35, 0.3, 0], [64, 90, 1.5, 0]], mask)
    model = dt.FlowTexture.fit(picture, mask=mask, flow=flow)
    return {"still": picture, "loop": model.sample(40, loop=True)}


def removal() -> Videos:
    hole = torch.zeros(96, 128, dtype=torch.bool)
    hole[32:64, 48:80] = True
    clip = dt.examples.waves(50).masked_fill(hole, 0)
    return {"clip": clip, "filled": dt.complete(clip, hole)}


def directing() -> Videos:
    clips = dt.examples.water(), dt.examples.fire()
    water, fire = (dt.PatchTexture.fit(clip, layout="free") for clip in clips)
    mix = dt.mix([water, fire], [0.5, 0.5])
    models = {"fire": fire, "at 60°": fire.steered(angle=60), "mixed with water": mix}
    return {name: model.sample(50, loop=True) for name, model in models.items()}


def labels() -> Videos:
    fire = dt.PatchTexture.fit(dt.examples.fire(), layout="free")
    data = dt.datasets.SyntheticComposites([dt.examples.waves(40)], [fire], 32, (96, 128), seed=0)
    video, target = next(iter(data))
    return {"composite": video, "mask": target["mask"].float().view(-1, 1, 96, 128)}


def loss() -> Videos:
    clip = dt.examples.waves(8, (48, 48))
    start = dt.ARTexture.fit(clip).sample(8)
    video, criterion = start.clone().requires_grad_(), dt.losses.PatchLoss()
    optimiser = torch.optim.Adam([video], 0.01)
    for _ in range(40):
        optimiser.zero_grad()
        criterion(video, clip).backward()
        optimiser.step()
    return {"target": clip, "before": start, "after": video.detach()}


def tuning() -> Videos:
    model = dt.PatchTexture.fit(dt.examples.waves(), layout="free")
    target = dt.examples.waves(100, (128, 96))[::2].rot90(1, (2, 3))
    tuned = dt.tune(model, target, ["speed", "angle"]).model
    return {"model": model.sample(50), "target": target, "tuned": tuned.sample(50)}


def show(job: Callable[[], Videos]) -> object:
    torch.manual_seed(0)
    videos = job()
    return play(*videos.values(), labels=list(videos))

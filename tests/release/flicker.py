"""The model of release 41c2cc1's CONTRIBUTING.md, as a user wrote it then. Never edit it."""

import torch

import torchdt as dt
from torchdt.checks import check_video
from torchdt.randomness import normal
from torchdt.tensors import as_float


class Flicker(dt.Texture):
    """The mean frame, plus noise."""

    axes = {"mean": "C H W", "spread": "C H W"}  # noqa: RUF012
    learnable = ("mean", "spread")

    def __init__(self, mean, spread):
        super().__init__(mean=mean, spread=spread)

    @classmethod
    def fit(cls, video, *, gain=1.0):
        check_video(video, least_frames=2)
        spread, mean = torch.std_mean(as_float(video), -4)
        return cls(mean, gain * spread)

    @property
    def frame_shape(self):
        return tuple(self.mean.shape[-3:])

    def _blocks(self, request):  # yields runs of frames for as long as they are taken
        while True:
            noise = normal((*request.lead, *request.shape), self.mean, request.generator)
            yield (self.mean + self.spread * noise).unsqueeze(-4)

"""One of two torchrun workers: it trains every network and model briefly, and saves the weights."""

import sys
from pathlib import Path

import torch
from torch.nn.parallel import DistributedDataParallel

import torchdt as dt
from models import estimator, recogniser, segmenter, texton_predictor
from tests.support import METHODS, water
from torchdt.neural import training

training.STEPS = 0  # as in `conftest.py`
folder, results = Path(sys.argv[1]), {}
torch.distributed.init_process_group("gloo")
rank = torch.distributed.get_rank()

for script in (texton_predictor, recogniser, segmenter, estimator):
    name = script.__name__
    flags = ["--steps", "3"]
    results[name] = script.main([*flags, "--out", str(folder / "whole")]).state_dict()
    for key, stop in (("stopped", ["--stop-at", "1"]), ("resumed", [])):
        results[key, name] = script.main(
            [*flags, "--out", str(folder / "parts"), *stop]
        ).state_dict()

torch.manual_seed(rank)
for method in METHODS:
    model = DistributedDataParallel(dt.fit(water(30, (12, 12)), method).trainable())
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for step in range(2):
        optimiser.zero_grad()
        dt.losses.BuresLoss((4, 4, 4))(model(8), water(seed=rank)).backward()
        optimiser.step()
        results[("stopped", method) if step == 0 else method] = {
            key: value.clone() for key, value in model.state_dict().items()
        }

clips = dt.datasets.SyntheticClips([dt.ARTexture.fit(water())], 2, seed=0)
torch.save((results, next(iter(clips))[0].as_subclass(torch.Tensor)), folder / f"{rank}.pt")
torch.distributed.destroy_process_group()

"""Three runs on two processes that Lightning starts: whole, stopped in mid-epoch, and resumed."""

import sys
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torchdata.stateful_dataloader import StatefulDataLoader

import torchdt as dt
from tests.support import water


class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.gain, self.seen = torch.nn.Parameter(torch.ones(())), []

    def training_step(self, batch):
        self.seen.append(batch[0])
        return (self.gain * batch[0]).mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


if __name__ == "__main__":
    folder, model, seen = Path(sys.argv[1]), dt.ARTexture.fit(water(6, (8, 8))), {}
    # All are built before there is a process group.
    datasets = [dt.datasets.SyntheticClips([model], 2, length=8, seed=0) for _ in range(3)]
    for name, dataset in zip(("whole", "stopped", "resumed"), datasets, strict=True):
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy="ddp",
            max_steps=6 if name == "stopped" else 8,
            callbacks=ModelCheckpoint(folder, name, every_n_train_steps=6),
            logger=False,
            enable_progress_bar=False,
        )
        checkpoint = folder / "stopped.ckpt" if name == "resumed" else None
        loader = StatefulDataLoader(dataset, 2, num_workers=1)
        trainer.fit(module := Recorder(), loader, ckpt_path=checkpoint)
        seen[name] = torch.cat(module.seen)
    torch.save(seen, folder / f"{trainer.global_rank}.pt")
    torch.distributed.barrier()

"""What the synthetic datasets share: seeds, epochs, workers, ranks and resuming."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor, distributed, nn
from torch.utils.data import IterableDataset, get_worker_info

from torchdt._core.limits import check_elements, check_frames, max_elements
from torchdt.checks import check_count
from torchdt.randomness import ItemGenerators
from torchdt.tensors import chunk_length, grouped
from torchdt.texture import Texture

MAX_WORKERS = 1024  # of one DataLoader; each has a slot in shared memory
MAX_LOCAL_RANKS = 64  # on one machine; forked ranks share that memory too
MAX_DRAWN_SEED = 2**62
ITEM_COPIES = 3  # a sample, the item that is made of it, and the loader's batch
STEERING_COPIES = 128  # of a frame, while a Gaussian model is steered

Random = np.random.Generator


class Position(NamedTuple):
    """A place in a run. Worker ``k`` continues with the item ``start + k`` of the epoch."""

    epoch: int
    start: int


class SeededDataset(IterableDataset[tuple[Any, Any]], ABC):
    """Items that depend on the seed, the epoch, the rank and their index in the epoch alone."""

    _at_once = 16
    """How many items are made together."""
    _loaded: Position | None = None
    """Where the next pass starts, after ``load_state_dict``."""
    _reached: Position | None = None
    """How far this process has come in the current pass."""

    def __init__(
        self,
        frames: int,
        length: int | None,
        seed: int | None,
        transform: Callable[..., Any] | None,
    ) -> None:
        self.frames = check_frames(check_count(frames, "frames"))
        self.length = None if length is None else check_count(length, "length")
        self.seed = int(torch.randint(MAX_DRAWN_SEED, ())) if seed is None else seed
        check_count(self.seed, "seed", least=0)
        self.transform = transform
        self._known_rank = _rank()
        # Workers are copies, so they count epochs in shared memory, each in slots of its own.
        self._epochs = torch.zeros(MAX_LOCAL_RANKS, MAX_WORKERS, dtype=torch.long, device="cpu")
        # A seed that a worker loads must reach the workers of later epochs too.
        self._loaded_seed = torch.tensor(-1, device="cpu")
        self._share()

    def __getstate__(self) -> dict[str, Any]:
        # Spawned workers are not in the process group.
        return self.__dict__ | {"_known_rank": _rank(self._known_rank)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._share()  # a copy's tensors are no longer in shared memory

    def _share(self) -> None:
        self._epochs.share_memory_()
        self._loaded_seed.share_memory_()

    def __len__(self) -> int:
        if self.length is None:
            raise TypeError("the dataset is endless; pass length= to give it epochs")
        return self.length

    def set_epoch(self, epoch: int) -> None:
        """Make the next pass that epoch, as when a run resumes. The first is 0."""
        self._slots(everywhere=True).fill_(check_count(epoch, "epoch", least=0))
        self._reached = None

    def state_dict(self) -> dict[str, int]:
        """Return the seed and the position in the run, from which the dataset can resume.

        With workers, only they know their place in the epoch: use torchdata's
        ``StatefulDataLoader``, which asks each. Otherwise the run resumes with the next epoch.
        """
        position = self._next_pass()
        if self._reached is not None and self._reached.epoch == position.epoch - 1:
            position = self._reached
        return {"seed": self._current_seed(), **position._asdict()}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """Make the next pass continue where :meth:`state_dict` was called."""
        keys = "seed", *Position._fields
        if not isinstance(state, Mapping) or set(state) != set(keys):
            raise ValueError(f"state must be a synthetic dataset's state_dict, got {state!r}")
        self.seed, epoch, start = (check_count(state[key], key, least=0) for key in keys)
        self._loaded_seed.fill_(self.seed if self.seed < MAX_DRAWN_SEED else -1)
        worker, workers = _worker()
        self._slots(everywhere=True)[:, worker::workers] = epoch
        self._loaded, self._reached = Position(epoch, start), None

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        position = self._next_pass()
        # After loading the end of an epoch, `StatefulDataLoader` makes an iterator it never reads.
        if position.start or position is not self._loaded:
            self._begin(position)
        return self._items(position)

    def _slots(self, *, everywhere: bool = False) -> Tensor:
        """Return this rank's row of epochs; with ``everywhere``, all before the ranks start."""
        if everywhere and not (_has_group() or get_worker_info()):
            return self._epochs
        return self._epochs[None, (_rank(self._known_rank) or 0) % MAX_LOCAL_RANKS]

    def _next_pass(self) -> Position:
        epoch = int(self._slots()[0, _worker()[0]])
        return self._loaded if self._loaded and self._loaded.epoch == epoch else Position(epoch, 0)

    def _begin(self, position: Position) -> None:
        worker, workers = _worker()
        self._slots()[:, worker::workers] = position.epoch + 1
        self._loaded, self._reached = None, position

    def _current_seed(self) -> int:
        return int(self._loaded_seed) if self._loaded_seed >= 0 else self.seed

    def _items(self, position: Position) -> Iterator[tuple[Any, Any]]:
        if position is self._loaded:
            self._begin(position)
        (worker, workers), seed, rank = _worker(), self._current_seed(), _rank(self._known_rank)
        first, end = position.start + worker, self.length or 2**63 - 1
        # A run that resumes makes the same groups, so that its items are rounded alike.
        indices = range(first - first // workers % self._at_once * workers, end, workers)
        for group in grouped(indices if first < end else (), self._at_once):
            randoms = [np.random.default_rng([rank or 0, position.epoch, i, seed]) for i in group]
            generators = [torch.Generator().manual_seed(int(x.integers(2**63))) for x in randoms]
            with torch.no_grad():
                items = self._made(randoms, generators)
            for index, item in zip(group, items, strict=True):
                if index >= first:
                    item = self._transformed(*item)
                    self._reached = Position(position.epoch, index - worker + workers)
                    yield item
        if get_worker_info() is None:  # else the other workers may still be in this epoch
            self._reached = None

    @abstractmethod
    def _made(self, randoms: list[Random], generators: list[Generator]) -> list[tuple[Any, Any]]:
        """Make videos and their labels. Each has its own sources of randomness, and no other."""

    def _check_size(self, *frame_shape: int, like: Tensor) -> None:
        """Refuse now an item that is over the limit, and choose how many to make at a time."""
        elements = ITEM_COPIES * self.frames * math.prod(frame_shape)
        check_elements(elements, f"an item of {type(self).__name__}", "lower frames or size")
        pixels = math.prod(frame_shape)
        room = max_elements() // (elements + STEERING_COPIES * pixels)
        fitting = chunk_length(pixels * max(4, self.frames // 4), like.device)
        self._at_once = max(1, min(self._at_once, room, fitting))

    def _transformed(self, video: Any, label: Any) -> tuple[Any, Any]:
        return self.transform(video, label) if self.transform else (video, label)


def _has_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def _rank(known: int | None = None) -> int | None:
    """Return a number that no other rank has, if it can be told yet."""
    if _has_group():
        return distributed.get_rank()
    if known is not None or not os.environ.keys() & {"RANK", "LOCAL_RANK"}:
        return known
    node, local = (int(os.environ.get(name, 0)) for name in ("NODE_RANK", "LOCAL_RANK"))
    return int(os.environ.get("RANK", node * MAX_LOCAL_RANKS + local))  # Lightning sets no RANK


def refuse_transforms(transform: Any, names: Container[str], reason: str) -> None:
    """Refuse a transform that is, or that holds, one of the named classes."""
    if any(kind.__name__ in names for kind in type(transform).__mro__):
        raise ValueError(f"transform holds {type(transform).__name__}, which {reason}")
    children = transform.children() if isinstance(transform, nn.Module) else ()
    for part in getattr(transform, "transforms", children):
        refuse_transforms(part, names, reason)


def _worker() -> tuple[int, int]:
    """Return this worker's index, and the number of workers."""
    info = get_worker_info()
    return (info.id, info.num_workers) if info else (0, 1)


def samples(
    model: Texture, frames: int, size: tuple[int, int] | None, generators: list[Generator]
) -> list[Tensor]:
    """Return a sample for each generator: of one model, or of each model in a batch."""
    if not model._properties.draws_by_item:
        singles = (model[k] if model.batch_shape else model for k in range(len(generators)))
        return [
            x.sample(frames, size, generator=g) for x, g in zip(singles, generators, strict=True)
        ]
    count = None if model.batch_shape else len(generators)
    return list(model.sample(frames, size, n=count, generator=ItemGenerators(generators)))


def shared_channels(models: Sequence[Texture]) -> int:
    """Return the channel count of the models that are not grey, which must agree."""
    counts = {model.frame_shape[0] for model in models}
    if len(counts - {1}) > 1:
        raise ValueError("models must have the same number of channels, or be grey")
    return max(counts)


@torch.no_grad()
def prepared(model: Any, size: tuple[int, int] | None) -> Texture:
    """Refuse now a size that a worker would refuse later, and do any resizing once."""
    model.stream(size)
    return model.resized(size) if size and getattr(model, "_resize_first", False) else model

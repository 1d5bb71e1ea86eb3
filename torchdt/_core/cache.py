"""Results that a module prepares once, and keeps until its tensors change."""

from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchdt._core.tracing import is_plain, is_transforming
from torchdt.tensors import widest

Result = TypeVar("Result")

MAX_CACHED_RESULTS = 6  # per module; the oldest is evicted first


class Cache:
    """The results for one state of a module's tensors. Several threads may use it at once."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self.fingerprint = _fingerprint(tensors)
        self.tensors = tensors  # held, so that their ids cannot be reused
        self.results: dict[Hashable, Any] = {}
        self.lock = Lock()

    def get(self, key: Hashable, prepare: Callable[[], Result]) -> Result:
        """Return the result under ``key``, after preparing it if it is missing."""
        with self.lock:
            if key in self.results:
                return self.results[key]
        with torch.inference_mode(False):  # autograd may use the result later
            result = prepare()
        with self.lock:
            self.results[key] = result
            if len(self.results) > MAX_CACHED_RESULTS:
                del self.results[next(iter(self.results))]
        return result


# Kept outside the modules, so that copies and pickles omit them.
CACHES: WeakKeyDictionary[nn.Module, Cache] = WeakKeyDictionary()


def cache_of(module: nn.Module, tensors: list[Tensor]) -> Cache | None:
    """Return the cache for a module's present tensors, unless their changes cannot be detected.

    That is so for parameters, which an exponential moving average updates through ``.data``.
    """
    if (
        not tensors
        or next(module.parameters(), None) is not None
        or any(x.requires_grad or not is_plain(x) or x.is_inference() for x in tensors)
        or is_transforming()
    ):
        return None
    cache = CACHES.get(module)
    if cache is None or cache.fingerprint != _fingerprint(tensors):
        cache = CACHES[module] = Cache(tensors)
    return cache


def _fingerprint(tensors: list[Tensor]) -> tuple[Any, ...]:
    return [(id(x), x._version, x.data_ptr()) for x in tensors], widest(tensors[0].device)

"""A latent model: an embedding of the frames, and a dynamics model of the embedded states."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, ClassVar, Self

import torch
from torch import Generator, Tensor, nn

from torchdt._core.limits import check_compared, check_elements
from torchdt._core.properties import Properties
from torchdt._core.request import Request
from torchdt._core.tracing import uncompiled
from torchdt.checks import check_count, check_video
from torchdt.latent.linear import LinearDynamics
from torchdt.latent.parts import Dynamics, Embedding, check_sequence
from torchdt.latent.pca import PCA
from torchdt.tensors import as_float, full_precision
from torchdt.texture import Texture, keywords_of

# Peak memory of a fit, in multiples of the clip's size.
WORKING_COPIES = 5


class LatentTexture(Texture):
    """A texture model made of any embedding and any dynamics model.

    It suits scenes, and keeps the exemplar's frame size. :meth:`trainable` exposes the trainable
    parameters of both parts.

    Options of fit:
        embedding: A function that fits an embedding, such as ``LLE.fit``; or a trained module whose
            ``encode`` maps frames ``(N, C, H, W)`` to ``(N, d)``, and whose ``decode`` inverts it.
        dynamics: A function that fits a dynamics model, such as ``Traversal.fit``.

    Example:
        >>> pair = {"embedding": dt.latent.LLE.fit, "dynamics": dt.latent.Traversal.fit}
        >>> model = dt.LatentTexture.fit(dt.examples.flag(60, (24, 32)), **pair)
        >>> model.sample(100).shape
        torch.Size([100, 3, 24, 32])
    """

    _option_sources: ClassVar[tuple[Any, ...]] = ()
    """The ``fit`` functions to which ``_parts`` forwards its ``**options``."""

    embedding: Embedding
    dynamics: Dynamics
    shape: list[int]
    _given_options: set[str]
    """The options that ``fit`` was given. A state without settings leaves these as they are."""

    def __init__(self, embedding: Embedding, dynamics: Dynamics, shape: Sequence[int]) -> None:
        lengths = [check_count(length, "shape") for length in shape]
        super().__init__(embedding=embedding, dynamics=dynamics, shape=lengths)
        self.batch_shape = dynamics.batch_shape

    @classmethod
    def fit(cls, video: Tensor, **options: Any) -> Self:
        """Fit ``([B,] T, C, H, W)``, of two frames or more. Differentiable in the video.

        The class's docstring lists the options.
        """
        check_video(video, least_frames=2)
        shape = video.shape[-3:]
        return cls._compose(video, shape, options)

    @classmethod
    def fit_sequence(cls, values: Tensor, **options: Any) -> Self:
        """Fit ``([B,] T, D)``, with the options of :meth:`fit`. Samples are flat too."""
        values = check_sequence(values)
        return cls._compose(values, values.shape[-1:], options)

    @classmethod
    def _option_names(cls) -> list[str]:
        return keywords_of(cls._parts, *cls._option_sources)

    @staticmethod
    def _parts(shape: Sequence[int], **options: Any) -> tuple[Any, Any]:
        """Return the embedding (or a function to fit it) and a function to fit the dynamics."""
        parts: dict[str, Any] = {"embedding": PCA.fit, "dynamics": LinearDynamics.fit}
        for name, part in options.items():
            if name not in parts:
                raise TypeError(f"the options are embedding and dynamics, not {name}")
            # Passing a class is shorthand for passing its `fit`.
            parts[name] = getattr(part, "fit", part) if isinstance(part, type) else part
        return parts["embedding"], parts["dynamics"]

    @classmethod
    @uncompiled
    @full_precision()
    def _compose(cls, values: Tensor, shape: Sequence[int], options: dict[str, Any]) -> Self:
        embedding, dynamics = cls._parts(shape, **options)
        check_compared(values.shape[-1 - len(shape)])
        check_elements(WORKING_COPIES * values.numel(), "the fit", "fit fewer or smaller frames")
        values = as_float(values).flatten(-len(shape))
        if not isinstance(embedding, nn.Module):
            embedding = embedding(values)
            states = embedding._fitted_states(values)
        else:
            if not isinstance(embedding, Embedding):
                embedding = Autoencoder(embedding, shape)
            states = embedding.encode(values)
        model = cls(embedding, dynamics(states, values), shape)
        model._given_options = {name for name, value in options.items() if value is not None}
        return model

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self.shape)

    @uncompiled
    @full_precision()
    def sample_states(
        self,
        frames: int,
        *,
        n: int | None = None,
        loop: bool = False,
        generator: Generator | None = None,
    ) -> Tensor:
        """Return the states ``([n,] [B,] frames, d)`` that ``sample`` decodes, given its seed."""
        request = self._request(check_count(frames, "frames"), None, n, loop, generator, None)
        return torch.stack(list(islice(self.dynamics._states(request), frames)), -2)

    def _get_properties(self) -> Properties:
        return replace(
            super()._get_properties(), accepts_noise=self.dynamics._noise_size is not None
        )

    def _check_loaded(self) -> None:
        try:
            self.sample(1, generator=Generator())
        except RuntimeError as error:
            raise ValueError(f"the shapes of its parts do not agree: {error}") from error

    def _noise_axes(self, request: Request, frames: int) -> tuple[int, ...]:
        assert self.dynamics._noise_size is not None
        steps = 2 * frames if request.loop else frames
        return steps, self.dynamics._noise_size

    def _blocks(self, request: Request) -> Iterator[Tensor]:
        for block in self.embedding._decoded_blocks(self.dynamics._states(request), request):
            yield block.unflatten(-1, self.shape)


class Autoencoder(Embedding):
    """Adapts a user's module, which accepts a single batch axis, to the ``Embedding`` interface."""

    def __init__(self, module: Any, shape: Sequence[int]) -> None:
        super().__init__()
        if not (hasattr(module, "encode") and hasattr(module, "decode")):
            raise TypeError(
                f"embedding must have both encode and decode methods; got {type(module).__name__}"
            )
        self.module, self.shape = module, tuple(shape)

    def encode(self, values: Tensor) -> Tensor:
        return self.module.encode(values.reshape(-1, *self.shape)).reshape(*values.shape[:-1], -1)

    def decode(self, states: Tensor) -> Tensor:
        frames = self.module.decode(states.flatten(0, -2))
        return frames.reshape(*states.shape[:-1], math.prod(self.shape))

"""The Martin distance between linear dynamical systems."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdt._core.tracing import eager_only
from torchdt.latent.textures import LDSTexture, System
from torchdt.linalg.matrices import cholesky, trace
from torchdt.tensors import full_precision, safe_sqrt, widened

MAX_DOUBLINGS = 40  # each doubles the number of terms in a Gramian's series


@eager_only
@full_precision()
def martin_distances(
    a: LDSTexture | Sequence[LDSTexture], b: LDSTexture | Sequence[LDSTexture]
) -> Tensor:
    r"""Return the Martin distance from each of ``M`` LDS models to each of ``N``, ``(M, N)``.

    .. math:: d^2 = -\ln \prod_i \cos^2 \theta_i

    The :math:`\theta_i` are the principal angles between the ranges of the two infinite
    observability matrices :math:`[C; CA; CA^2; \dots]`. The mean and the noise play no part. The
    distance grows with the size of the state, so fit all models with equal ``dimensions`` and
    ``order``. Differentiable in the models.

    Args:
        a: A batch of ``M`` models, or a list of single ones.
        b: A batch or list of ``N`` models, with frames of the same shape.

    Example:
        >>> models = dt.LDSTexture.fit(torch.rand(5, 20, 1, 8, 8), dimensions=4)
        >>> dt.martin_distances(models, models[:2]).shape
        torch.Size([5, 2])

    References:
        Martin (2000), IEEE Transactions on Signal Processing. https://doi.org/10.1109/78.827549

        De Cock and De Moor (2002), Systems & Control Letters.
        https://doi.org/10.1016/S0167-6911(02)00135-4
    """
    first, second = _batches(a, "a"), _batches(b, "b")
    for what, found in (
        ("frame shape", {model.frame_shape for model in first + second}),
        ("device", {str(model._like.device) for model in first + second}),
    ):
        if len(found) > 1:
            raise ValueError(f"the models must all have one {what}; got {sorted(found)}")
    ours, theirs = ([_observer(model.system()) for model in models] for models in (first, second))
    rows = [
        torch.cat([_distances(transition, output, *other) for other in theirs])
        for transitions, outputs in ours
        for transition, output in zip(transitions, outputs, strict=True)
    ]
    return torch.stack(rows).to(first[0]._like)


def _batches(models: LDSTexture | Sequence[LDSTexture], name: str) -> list[LDSTexture]:
    found = list(models) if isinstance(models, Sequence) else [models]
    if not found or not all(isinstance(model, LDSTexture) for model in found):
        raise TypeError(f"{name} must be a batch of LDSTexture models, or a list of them")
    return found


def _observer(system: System) -> tuple[Tensor, Tensor]:
    """Return ``A`` and ``C`` with a batch axis, and with ``C`` scaled to unit energy."""
    transition, output = (widened(x).reshape(-1, *x.shape[-2:]) for x in (system.A, system.C))
    energy = trace(output.mT @ output).clamp_min(torch.finfo(output.dtype).tiny)
    return transition, output / energy.sqrt().view(-1, 1, 1)


def _distances(transition: Tensor, output: Tensor, transitions: Tensor, outputs: Tensor) -> Tensor:
    """Return the distances ``(N,)`` from one system to a batch of them."""
    own = _gramian(transition, transition, output.mT @ output)
    others = _gramian(transitions, transitions, outputs.mT @ outputs)
    cross = _gramian(transition, transitions, output.mT @ outputs)
    # The singular values of this matrix are the cosines.
    cosines = torch.linalg.solve_triangular(cholesky(own), cross, upper=False)
    cosines = torch.linalg.solve_triangular(cholesky(others), cosines.mT, upper=False)
    logarithms = torch.linalg.svdvals(cosines).clamp_min(torch.finfo(own.dtype).tiny).log()
    return safe_sqrt(-2 * logarithms.sum(-1))


def _gramian(left: Tensor, right: Tensor, product: Tensor) -> Tensor:
    """Sum ``(leftᵀ)ᵏ product rightᵏ`` over all ``k``, by Smith's doubling."""
    eps = torch.finfo(product.dtype).eps
    for _ in range(MAX_DOUBLINGS):
        product = product + left.mT @ product @ right
        left, right = left @ left, right @ right
        if left.abs().max() * right.abs().max() < eps:
            break
    # As if each observability matrix had a few more rows: a state that never shows stays valid.
    return product + 100 * eps * torch.eye(*product.shape[-2:], device=product.device).to(product)

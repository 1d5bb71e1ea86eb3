"""Preserving eager behaviour under ``torch.compile``, ``torch.export`` and ``torch.func``."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_batchedtensor, is_functorch_wrapped_tensor
from torch._compile import _disable_dynamo

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def unwrapped(x: Tensor) -> Tensor:
    """Strip the wrappers of ``torch.func`` from ``x``. Under ``vmap``, return the whole batch."""
    while is_functorch_wrapped_tensor(x):
        x = get_unwrapped(x)
    return x


def is_placeholder(x: Tensor) -> bool:
    """Tell whether ``x`` is a meta or fake tensor, outside of tracing.

    Only its shape matters, so a data-dependent choice may be made arbitrarily. That is not true
    under tracing, where the choice would be recorded in the graph.
    """
    return (
        not torch.compiler.is_compiling() and unwrapped(x).untyped_storage().device.type == "meta"
    )


def has_values(x: Tensor) -> bool:
    """Tell whether Python may branch on ``x``: not if it is fake, recorded or under ``vmap``."""
    if is_placeholder(x) or _is_recorded(x):
        return False
    while is_functorch_wrapped_tensor(x):
        if is_batchedtensor(x):
            return False
        x = get_unwrapped(x)
    return True


def _is_recorded(x: Tensor) -> bool:
    """Tell whether operations on ``x`` go into a compiled graph or a CUDA graph."""
    return torch.compiler.is_compiling() or (x.is_cuda and torch.cuda.is_current_stream_capturing())


def on_host(x: Tensor) -> bool:
    """Tell whether ``x`` can be read without a device sync, e.g. to skip unnecessary work."""
    return x.is_cpu and has_values(x)


def is_transforming() -> bool:
    """Tell whether this call is inside ``torch.func``'s ``grad``, ``vmap`` or the like."""
    return torch._C._are_functorch_transforms_active()


def is_plain(x: Tensor) -> bool:
    """Tell whether ``x`` holds its own values, with no tracer or transform around it."""
    return has_values(x) and not is_functorch_wrapped_tensor(x)


def require(condition: Tensor, message: str) -> None:
    """Raise ``ValueError`` unless all of ``condition`` is true. In a graph, assert it."""
    if is_placeholder(condition):
        return
    if _is_recorded(condition):
        torch._assert_async(condition.all(), message)
    elif not unwrapped(condition).all():
        raise ValueError(message)


def expect(condition: Tensor, message: str) -> None:
    """Like :func:`require`, but a GPU asserts it, as it does an index: the host does not wait."""
    if condition.device.type in ("cpu", "mps") or not has_values(condition):
        require(condition, message)
    else:
        torch._assert_async(unwrapped(condition).all(), message)


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Exclude a function from ``torch.compile``, because its control flow depends on the data.

    Using ``torch.compiler.disable`` directly would import the compiler, which takes seconds.
    """

    disabled = _disable_dynamo(function)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        chosen = disabled if "torch._dynamo" in sys.modules else function
        return chosen(*args, **kwargs)

    return call


def compiled_if(
    condition: Callable[..., bool],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Like :func:`uncompiled`, but compile the calls whose arguments meet a condition."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        excluded = uncompiled(function)

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            is_compiled = torch.compiler.is_compiling() and condition(*args, **kwargs)
            return (function if is_compiled else excluded)(*args, **kwargs)

        return call

    return decorate


def eager_only(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like :func:`uncompiled`, but also raise a clear error under ``torch.export``."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            raise NotImplementedError(
                f"{function.__qualname__} has data-dependent control flow, and cannot be exported; "
                "call it beforehand, and export the code that uses its result"
            )
        return function(*args, **kwargs)

    return uncompiled(call)


class Primitive(torch.autograd.Function):
    """An optimised kernel that autograd, ``torch.func`` and the compiler treat as one operation.

    Tensor arguments come first, and have the same leading batch axes as the single result.
    ``forward`` receives plain tensors, so it may branch on them and work in place. ``backward``
    finds the result and then the input tensors in ``ctx.saved_tensors``, and the other arguments in
    ``ctx.options``. It must itself be differentiable, so that higher derivatives are correct.
    """

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        tensors = [x for x in inputs if isinstance(x, Tensor)]
        ctx.options = inputs[len(tensors) :]
        ctx.save_for_backward(output, *tensors)
        ctx.save_for_forward(output, *tensors)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        def batched(x: Any, dim: int | None) -> Any:
            if not isinstance(x, Tensor):
                return x
            return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

        return cls.apply(*map(batched, args, in_dims)), 0

    @classmethod
    def operator(cls, schema: str, like: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """Register the kernel as a ``torchdt::`` operator, and return a function that calls it.

        The function uses the operator under tracing, and ``apply`` otherwise.

        Args:
            schema: The operator's name and arguments, such as ``"root(Tensor a)"``.
            like: The meta kernel: it returns an empty, contiguous result for the same arguments.
        """
        name = schema.partition("(")[0]
        _LIBRARY.define(f"{schema} -> Tensor")
        _LIBRARY.impl(name, _with_lazy_conjugates(cls.forward), "CompositeExplicitAutograd")
        _LIBRARY.impl(name, like, "Meta")
        torch.library.register_autograd(
            f"torchdt::{name}", cls.backward, setup_context=cls.setup_context, lib=_LIBRARY
        )
        traced = getattr(torch.ops.torchdt, name).default

        def call(*args: Any) -> Tensor:
            if torch.compiler.is_compiling() or _is_traced(unwrapped(args[0])):
                return traced(*args)
            _refuse_nested_forward_mode()
            return cls.apply(*args)

        return call


_LIBRARY = torch.library.Library("torchdt", "FRAGMENT")


def _with_lazy_conjugates(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Make the lazy ``conj()`` work inside an operator; a compiled graph may have disabled it."""

    def call(*args: Any) -> Tensor:
        with (
            torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False),
            torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Negative, False),
        ):
            return function(*args)

    return call


def _refuse_nested_forward_mode() -> None:
    """Raise under nested ``jvp``: PyTorch would silently drop a custom one's outer derivative."""
    stack = torch._C._functorch.get_interpreter_stack() or []
    if sum(level.key() == torch._C._functorch.TransformType.Jvp for level in stack) > 1:
        raise NotImplementedError(
            "a matrix root does not support nested forward-mode differentiation; "
            "use torch.func.hessian, or jacrev for one of the two"
        )


def _is_traced(x: Tensor) -> bool:
    """Tell whether ``x`` is a tracer's tensor, including while a backward pass is traced."""
    return x.is_meta or type(x).__torch_dispatch__ is not Tensor.__torch_dispatch__


def empty_like_first(first: Tensor, *_: Any) -> Tensor:
    return first.new_empty(first.shape)


def without_gradient(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Call ``function`` on detached tensors. For ``vmap``, it must accept leading batch axes."""
    tensors = tuple(x.detach() for x in tensors)
    if torch.compiler.is_compiling():
        return function(*tensors)
    return _DetachedCall.apply(*tensors, function)


class _DetachedCall(Primitive):
    @staticmethod
    def forward(*args: Any) -> Tensor:
        *tensors, function = args
        return function(*tensors)

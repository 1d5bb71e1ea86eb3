"""A second PyTorch device, "sim", whose tensors hold real values in host memory.

Code that runs on it takes its non-CPU branches, and fails if it mixes devices. Every operation is
passed to the current profile, which may refuse or alter it, and then to the CPU's kernel. The
device also records transfers and counts its memory. It needs an experimental PyTorch interface.
"""

import weakref
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "sim"
# A process has one accelerator. If this device took a GPU's place, autograd would fail on the GPU.
IS_SUPPORTED = (
    hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
    and hasattr(torch._C._acc, "create_empty_tensor")
    and not torch.accelerator.is_available()
)
aten = torch.ops.aten
_CPU_KEYS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET_STORAGE = aten.set_.source_Storage_storage_offset
# These only describe memory anew, so the CPU's implementations serve as they are.
_VIEWS = [
    *(aten.as_strided.default, aten.view.default, aten._reshape_alias.default, _SET_STORAGE),
    *(aten.unfold.default, aten.view_as_real.default, aten.view_as_complex.default),
]
# PyTorch's generic implementations of these do not reach a backend's fallback.
_UNDECOMPOSED = [
    *(aten.empty.memory_format, aten.empty_strided.default, aten.copy_.default),
    *(aten.convolution.default, aten.convolution_backward.default),
    *(aten.conj_physical_.default, aten._conj_physical.default),
]
_ACCEPT_CPU_TENSORS = {"copy", "index", "index_put", "_index_put_impl"}
# On a GPU, each waits for a value or a size to reach the host.
_SYNCHRONISING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2"}
_SYNCHRONISING |= {"_linalg_eigh", "_linalg_svd"}  # which check that they have converged


def run_unchanged(op, args, kwargs):
    return op(*args, **kwargs)


@dataclass
class State:
    profile: object = run_unchanged
    """Called with each operation and its arguments, as host tensors. It returns the result."""
    reads: list = field(default_factory=list)
    """The operations that brought something to the host."""
    uploads: int = 0
    operations: list = field(default_factory=list)
    capacity: float = float("inf")
    """Bytes; allocating more raises `torch.OutOfMemoryError`."""
    allocated: int = 0
    peak: int = 0


state = State()
_generator = torch.Generator()


@contextmanager
def using(profile=run_unchanged, capacity=float("inf")):
    """Run under a profile, with fresh records and room for `capacity` more bytes."""
    before = state.profile, state.capacity
    state.profile, state.capacity = profile, state.allocated + capacity
    state.reads, state.operations, state.uploads, state.peak = [], [], 0, state.allocated
    try:
        yield state
    finally:
        state.profile, state.capacity = before


def name_of(op):
    """An operation's name, which its in-place and `out=` variants share."""
    return op.overloadpacket.__name__.removesuffix("_")


def _release(size):
    state.allocated -= size


def _device_storage(memory):
    size = memory.nbytes()
    if state.allocated + size > state.capacity:
        raise torch.OutOfMemoryError(f"{NAME} out of memory. Tried to allocate {size} bytes")
    state.allocated += size
    state.peak = max(state.peak, state.allocated)
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), DEVICE, size)
    storage.host_memory = memory
    weakref.finalize(storage, _release, size)
    return storage


def _adopt(host, tensor=None):
    """Make a device tensor, or repoint one, so that it owns a host tensor's memory."""
    storage = _device_storage(host.untyped_storage())
    if tensor is None:
        tensor = torch._C._acc.create_empty_tensor((0,), host.dtype)
    layout = host.storage_offset(), host.shape, host.stride()
    return _SET_STORAGE.redispatch(_CPU_KEYS, tensor, storage, *layout)


def _host_view(tensor):
    view = torch.empty(0, dtype=tensor.dtype, device="cpu")
    if tensor.untyped_storage().nbytes():
        memory = tensor.untyped_storage().host_memory
        view.set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())
    else:
        view = view.new_empty(tensor.shape)
    torch._C._set_conj(view, tensor.is_conj())
    torch._C._set_neg(view, tensor.is_neg())
    return view


def _check_placement(op, leaves):
    for leaf in leaves:
        if isinstance(leaf, torch.Generator):
            raise RuntimeError(f"{op}: expected a {NAME} generator, but got a CPU one")
        is_foreign = isinstance(leaf, torch.Tensor) and leaf.device.type != NAME
        if is_foreign and leaf.ndim and name_of(op) not in _ACCEPT_CPU_TENSORS:
            raise RuntimeError(f"{op}: expected all tensors on {NAME}, but one is on {leaf.device}")


def _record(op, args):
    name = name_of(op)
    state.operations.append(name)
    state.uploads += name == "copy" and torch.is_tensor(args[1]) and args[1].is_cpu
    by_mask = "index" in name and any(
        getattr(index, "dtype", None) == torch.bool for index in tree_leaves(args[1:2])
    )
    if name in _SYNCHRONISING or by_mask or (name == "copy" and args[0].is_cpu):
        state.reads.append(name)


def _execute(op, *args, **kwargs):
    leaves = tree_leaves((args, kwargs))
    _check_placement(op, leaves)
    _record(op, args)
    views, owners = {}, {}

    def to_host(value):
        if isinstance(value, torch.device):
            return torch.device("cpu")
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) not in views:
            views[id(value)] = _host_view(value) if value.device.type == NAME else value
            owners[id(views[id(value)])] = value
        return views[id(value)]

    def to_device(value):
        if not isinstance(value, torch.Tensor):
            return value
        owner = owners.get(id(value))
        if owner is None:
            return _adopt(value.resolve_conj().resolve_neg())
        if owner is value or _layout(owner) == _layout(value):
            return owner
        return _adopt(value, owner)  # the kernel has resized its output

    args, kwargs = tree_map(to_host, (list(args), kwargs))
    for position, argument in enumerate(op._schema.arguments):
        if argument.name == "generator" and argument.kwarg_only:
            kwargs["generator"] = _generator
        # The dispatcher unwraps a number that stood for a tensor. Give it its weak type again.
        if position < len(args) and argument.type.kind() == "TensorType":
            args[position] = _as_tensor(args[position], next(iter(views.values())))
    return tree_map(to_device, state.profile(op, args, kwargs))


def _layout(tensor):
    return tensor.data_ptr(), tensor.shape, tensor.stride()


def _as_tensor(value, like):
    if not isinstance(value, int | float | complex):
        return value
    scalar = torch.tensor(value, dtype=torch.result_type(like, value), device="cpu")
    scalar.is_python_number = True
    return scalar


def _in_low_precision(op, *matrices):
    """Multiply matrices as autocast does."""
    dtype = torch.get_autocast_dtype(NAME)
    with torch.autocast(NAME, enabled=False):
        return op(*(x.to(dtype) if x.dtype == torch.float32 else x for x in matrices))


def _register():
    class Module(backend_registration._DummyBackendModule):
        """`torch.sim`. Like a GPU, the device has a random state of its own."""

        def manual_seed_all(self, seed):
            _generator.manual_seed(seed)

        def get_rng_state(self, device=None):
            return _generator.get_state()

        def set_rng_state(self, new_state, device=None):
            _generator.set_state(new_state)

        def get_amp_supported_dtype(self):
            return [torch.float16, torch.bfloat16]

    backend_registration._setup_privateuseone_for_python_backend(NAME, Module())
    everything, kernels = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    everything.fallback(_execute, "PrivateUse1")
    for op in _VIEWS:
        kernels.impl(op, partial(op.redispatch, _CPU_KEYS), "PrivateUse1")
    for op in _UNDECOMPOSED:
        kernels.impl(op, partial(_execute, op), "PrivateUse1")
    everything.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for op in (aten.mm.default, aten.bmm.default):
        kernels.impl(op, partial(_in_low_precision, op), "AutocastPrivateUse1")
    # `deepcopy` clones storages, which needs an allocator that a Python backend cannot provide.
    clone = torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda storage: (
        _device_storage(clone(storage.host_memory)) if storage.device == DEVICE else clone(storage)
    )
    return everything, kernels


if IS_SUPPORTED:
    _libraries = _register()  # their registrations last as long as they do
    DEVICE = torch.device(NAME, 0)

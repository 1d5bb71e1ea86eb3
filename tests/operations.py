"""A dispatch mode that records what a GPU would have to launch, and to wait for."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Each brings a value or a size back to the host.
READS = ("_local_scalar_dense", "is_nonzero", "nonzero", "masked_select", "equal", "bincount")
CHECKED = ("_linalg_eigh", "_linalg_svd", "_linalg_check_errors")
# These compute nothing on a device.
IDLE = ("promote_types", "new_empty", "empty", "_unsafe_view")


class Operations(TorchDispatchMode):
    """Lists the operations that are not views. With `float64=False`, float64 raises."""

    def __init__(self, float64=True):
        super().__init__()
        self.float64, self.names, self.reads, self.wide = float64, [], [], []
        self.values = 0
        """How many values they have written."""

    @property
    def launches(self):
        return [name for name in self.names if name not in IDLE]

    def __torch_dispatch__(self, function, _, args=(), kwargs=None):
        result, name = function(*args, **kwargs or {}), function.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        if any(x.dtype in (torch.float64, torch.complex128) for x in tensors):
            if not self.float64:
                raise TypeError(f"{name} uses float64")
            self.wide.append(name)
        indices = args[1] if name in ("index", "index_put", "index_put_") else ()
        by_mask = any(x is not None and x.dtype == torch.bool for x in indices)
        if name in READS + CHECKED or "unique" in name or by_mask:
            self.reads.append(name)
        if not function.is_view:
            self.names.append(name)
            self.values += sum(x.numel() for x in tree_leaves(result) if torch.is_tensor(x))
        return result

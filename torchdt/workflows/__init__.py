"""The commands as Python functions, from file to file.

Each accepts its command's flags as keywords: ``--closed-loop`` is ``closed_loop=True``. Sizes are
``(H, W)``, ``scale`` is a factor or a size, and ``crop`` is ``(H, W)`` or ``(H, W, top, left)``.
As on the command line, ``"1080p"`` is also a size, and ``"2.5s"`` a ``start`` or a ``length``.
Nothing is printed. Notices are warnings, and ``progress`` is called with each :class:`Progress`.
"""

from torchdt.workflows.batch import batch
from torchdt.workflows.between import between
from torchdt.workflows.compare import compare
from torchdt.workflows.fill import fill
from torchdt.workflows.fit import fit
from torchdt.workflows.inspect import inspect
from torchdt.workflows.mix import mix
from torchdt.workflows.progress import Progress
from torchdt.workflows.synth import synth

__all__ = ["Progress", "batch", "between", "compare", "fill", "fit", "inspect", "mix", "synth"]

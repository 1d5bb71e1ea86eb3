"""Datasets of clips: from folders, and endlessly from models. Items are ``(video, label)``."""

from torchdt.datasets.folder import ClipFolder
from torchdt.datasets.labelled import SyntheticComposites, SyntheticMosaics
from torchdt.datasets.synthetic import SyntheticClips, SyntheticMixes

__all__ = [
    "ClipFolder",
    "SyntheticClips",
    "SyntheticComposites",
    "SyntheticMixes",
    "SyntheticMosaics",
]

"""Datasets of clips: from folders, and endlessly from models. Items are ``(video, label)``."""

from torchdt.datasets.composites import SyntheticComposites
from torchdt.datasets.detection import detection_target, write_coco, write_yolo
from torchdt.datasets.folder import ClipFolder
from torchdt.datasets.mosaics import SyntheticMosaics
from torchdt.datasets.synthetic import SyntheticClips, SyntheticMixes

__all__ = [
    "ClipFolder",
    "SyntheticClips",
    "SyntheticComposites",
    "SyntheticMixes",
    "SyntheticMosaics",
    "detection_target",
    "write_coco",
    "write_yolo",
]

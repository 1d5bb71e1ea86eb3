"""Stateless operations, each on any leading batch axes."""

from torchdt.gaussian.periodic import periodic_component
from torchdt.linalg.bures import bures_barycenter, bures_distance, bures_geodesic
from torchdt.linalg.roots import sqrtm

__all__ = ["bures_barycenter", "bures_distance", "bures_geodesic", "periodic_component", "sqrtm"]

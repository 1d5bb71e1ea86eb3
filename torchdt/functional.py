"""Stateless operations, each on any leading batch axes."""

from torchdt.gaussian.periodic import periodic_component
from torchdt.linalg.roots import sqrtm

__all__ = ["periodic_component", "sqrtm"]

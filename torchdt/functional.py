"""Stateless operations. Each accepts leading batch axes."""

from torchdt.analysis.camera import camera_motion
from torchdt.auto.exclusion import transient_mask
from torchdt.between.tangents import curvature_costs
from torchdt.flow.arrows import flow_from_arrows
from torchdt.lbp.cells import chi_square
from torchdt.lbp.hard import lbp, lbp_histogram, lbp_top, lbp_top_histogram
from torchdt.lbp.soft import soft_lbp, soft_lbp_histogram, soft_lbp_top, soft_lbp_top_histogram
from torchdt.linalg.bures import bures_barycenter, bures_distance, bures_geodesic
from torchdt.linalg.paths import shortest_path
from torchdt.linalg.roots import sqrtm
from torchdt.ops.alpha import bleed_colours
from torchdt.ops.compositing import composite
from torchdt.ops.flow import optical_flow
from torchdt.ops.periodic import periodic_component
from torchdt.ops.retiming import retime

__all__ = [
    "bleed_colours",
    "bures_barycenter",
    "bures_distance",
    "bures_geodesic",
    "camera_motion",
    "chi_square",
    "composite",
    "curvature_costs",
    "flow_from_arrows",
    "lbp",
    "lbp_histogram",
    "lbp_top",
    "lbp_top_histogram",
    "optical_flow",
    "periodic_component",
    "retime",
    "shortest_path",
    "soft_lbp",
    "soft_lbp_histogram",
    "soft_lbp_top",
    "soft_lbp_top_histogram",
    "sqrtm",
    "transient_mask",
]

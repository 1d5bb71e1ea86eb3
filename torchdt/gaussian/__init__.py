"""Stationary Gaussian textures (Xia et al., 2014)."""

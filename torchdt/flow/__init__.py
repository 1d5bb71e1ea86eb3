"""Animating one picture along a steady flow."""

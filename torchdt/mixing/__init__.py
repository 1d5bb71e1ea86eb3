"""Steering and mixing, each written once as a wrapper around any model."""

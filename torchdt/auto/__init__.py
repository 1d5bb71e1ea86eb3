"""Measuring a clip, and choosing a method for it."""

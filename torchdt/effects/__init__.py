"""Treating parts of a frame differently: masks, exclusions, solid objects and light."""

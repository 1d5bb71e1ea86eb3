"""Mixes, morphs and mosaics of any models."""

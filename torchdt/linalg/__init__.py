"""Batched linear algebra: roots, the Bures geometry, recurrences, neighbours and paths."""

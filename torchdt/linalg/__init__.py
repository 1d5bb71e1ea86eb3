"""Roots, Bures geometry and stable recurrences of many small matrices."""

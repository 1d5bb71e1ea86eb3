"""The steps of ``PatchTexture``.

The output is a grid of space-time *cells*. Each shows a *patch* of the clip, known by its centre,
the cell's *source*. A patch reaches to the centres of the next cells, so it is 2×2×2 *blocks*, each
shared with seven other patches. The cells of one moment are a *layer*.
"""

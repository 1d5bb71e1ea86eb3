"""The default method of ``complete``, which is planned once and then streams at any length.

Where a hole moves, the same place is copied from a time at which it is seen (``reveal``). Where
no time near enough shows it, a static background comes from all the frames (``plate``). The rest is
copied from other places in the same frame (``collage``), unless a trial of that is wrong. The patch
model plans one map of shifts for all frames (``shift_map``) on a ``summary`` of the clip.
Last, the fill is joined to the known pixels around it (``rim``). ``stream`` applies these steps to
each group of holes.

References:
    Wexler, Shechtman and Irani (2007), IEEE Transactions on Pattern Analysis and Machine
    Intelligence. https://doi.org/10.1109/TPAMI.2007.60

    Newson, Almansa, Fradet, Gousseau and Pérez (2014), SIAM Journal on Imaging Sciences.
    https://doi.org/10.1137/140954933
"""

"""Playing a clip's own frames with jumps in time, which several models and effects share."""

"""All that measures a clip: its statistics and kind, its shots, its camera and its light."""

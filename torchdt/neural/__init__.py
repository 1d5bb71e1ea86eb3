"""A learned decoder from the frames of an AR texton to frames with shapes."""

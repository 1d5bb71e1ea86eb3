"""Writing a file again with other pixels, and everything else as it was."""

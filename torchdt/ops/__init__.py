"""What several families share: jumps in time, block search, seams, smooth fill and spectra."""

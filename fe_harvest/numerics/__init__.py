"""Newton, continuation, spectra, time grids and checkpoints. Knows nothing of fish."""

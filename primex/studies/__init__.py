"""Monte Carlo studies: many runs of several methods, on the same measurements."""

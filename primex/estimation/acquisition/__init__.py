"""Finding a target from raw readings, by robust least squares from many starts."""

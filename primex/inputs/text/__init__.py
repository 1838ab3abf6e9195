"""From bytes or Python objects to a table of cells, with their numbers, times and units."""

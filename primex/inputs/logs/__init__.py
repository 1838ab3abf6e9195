"""From a table's rows to readings, steps and truth."""

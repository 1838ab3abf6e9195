"""Reading the files that people have: networks, scenarios, recordings and truth."""

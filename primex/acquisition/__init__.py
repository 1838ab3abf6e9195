"""Finding a target that a filter cannot: detecting divergence, exchanging readings, and solving for it."""

"""The coordinator (steps, rounds, measurements and results), and the local launcher."""

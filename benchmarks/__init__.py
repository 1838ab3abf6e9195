"""Speed, scale and endurance. Run `python -m benchmarks`; docs/reference/performance.md has the results."""

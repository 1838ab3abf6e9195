"""Speed, scale and endurance. Run `python -m benchmarks`; docs/performance.md has the results."""

"""Runs, nodes and studies as a user meets them: signals, progress and child processes."""

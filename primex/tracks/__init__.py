"""A node's track: its method, and the search that finds the target when the method cannot."""

"""The simulated world and links, and all nodes in one process: in rounds, or as discrete events."""

"""Files for running a network in containers."""

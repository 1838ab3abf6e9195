"""A free-running node's process: a clock, sockets, a source of readings and sinks around `FreeNode`."""

"""The node process: sockets around one primex node."""

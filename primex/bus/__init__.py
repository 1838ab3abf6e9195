"""Messages in their msgpack form, and the sockets that carry them. See docs/reference/protocol.md."""

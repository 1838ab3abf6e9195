"""Messages in their msgpack form, and the sockets that carry them. See docs/protocol.md."""

"""A whole recording at once: the best track through it, and the settings that fit it."""

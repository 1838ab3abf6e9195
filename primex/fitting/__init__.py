"""After the fact: the best track through a whole recording, and the settings that fit it."""

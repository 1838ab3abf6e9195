"""One run: its job, the engine that steps it, the recorder of its results, and its folder."""

"""The run folder: writing it, reading it back, and leaving the files of users alone."""

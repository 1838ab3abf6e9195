"""One run: the loop over steps and rounds, the one-process simulator, and the results."""

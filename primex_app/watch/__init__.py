"""The monitors: terminal, JSON, tap and web page."""

"""Unnamed targets in clutter: which reading belongs to which track, and when a track begins and ends."""

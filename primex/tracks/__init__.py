"""What a node, or the centre, holds: a track, the tables of tracks, and their messages."""

"""What tells a node when to step, speak and fuse: the rounds of a schedule, or its own clock."""

"""The subcommands: their options, their help, and the hand-over to the code that does the work."""

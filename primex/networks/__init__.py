"""Networks and scenarios as values: their checks, their analysis and their generators."""

"""Whether the readings fit the model, judged without truth: statistics, diagnosis and warnings."""

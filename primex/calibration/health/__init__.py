"""Whether the readings fit the model: each sensor's statistics, fault isolation and the warnings."""

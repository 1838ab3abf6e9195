"""What Python programs call: `simulate`, `fit`, `smooth` and `MultiTargetFilter`."""

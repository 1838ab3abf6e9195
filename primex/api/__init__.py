"""What Python programs call: `Tracker`, `simulate`, `fit` and `smooth`."""

"""Whether a recording fits its model, and the settings with which it does. Neither needs a truth."""

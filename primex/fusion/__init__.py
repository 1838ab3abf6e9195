"""Information codes, fusion rules, triggers, and the node that every method is built on."""

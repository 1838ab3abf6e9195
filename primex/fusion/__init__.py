"""Information codes, fusion rules, triggers, and the plan that the nodes of a run share."""

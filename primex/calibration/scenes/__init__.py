"""Health and fitting where targets have no names, and the tracker must first say whose each reading is."""

"""The best of many starts: short local steps from all, and whole runs from a few."""

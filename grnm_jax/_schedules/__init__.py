"""The loops, and the only code that calls the objective during a run."""

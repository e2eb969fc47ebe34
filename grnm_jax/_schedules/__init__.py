"""Layer 2: the loops, and the only code that calls the objective."""

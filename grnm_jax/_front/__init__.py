"""Layer 1: checks the input, flattens it, and builds the result."""

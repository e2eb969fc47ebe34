"""Standard errors, by differences."""

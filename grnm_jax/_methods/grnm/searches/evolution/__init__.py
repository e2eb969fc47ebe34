"""The evolution strategy, as one of GRNM's searches."""

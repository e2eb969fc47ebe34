"""Integer parameters: a search on their lattice, which refits the others at each point."""

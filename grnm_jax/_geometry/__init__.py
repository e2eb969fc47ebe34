"""Layer 4: simplices, grids and boxes. Pure functions of arrays."""

"""Simplices, grids and boxes. Pure functions of arrays."""

"""The check: whether a point is a smooth minimum, by differences. It knows no search."""

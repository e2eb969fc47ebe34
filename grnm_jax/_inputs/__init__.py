"""Turns what users pass into checked flat arrays, for every public function."""

"""One solve: its state, its `Solution`, its callback and its derivatives."""

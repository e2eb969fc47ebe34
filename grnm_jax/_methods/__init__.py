"""State machines that propose a point and are told its value."""

"""Layer 3: state machines that propose a point and are told its value."""

"""What a `Solution` can tell, and the forms in which it shows that."""

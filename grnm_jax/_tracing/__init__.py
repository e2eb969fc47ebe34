"""From a user's function to a jaxpr, and when its compiled code may be used again."""

"""Local steps in rounds, and the check at their end."""

"""What is stored on disk: the archive, saved states, checkpoints and migrations."""

"""What a run leaves for a rerun and for whoever watches it."""

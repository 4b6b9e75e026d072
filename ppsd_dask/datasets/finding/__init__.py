"""What a run's inputs are, and what their results are called."""

"""Many inputs: find them, decide on each, run and record; and the survey."""

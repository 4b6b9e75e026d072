"""Where tasks run: threads, processes, distributed and SLURM."""

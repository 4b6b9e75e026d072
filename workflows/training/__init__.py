"""Train the networks. `python -m workflows.training --help` tells how."""

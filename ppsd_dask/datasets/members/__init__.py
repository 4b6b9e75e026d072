"""The pictures inside a container, each sent down the same path as a file."""

from .run import ContainerRun, restore_container
from .sorting import sample_pairs

__all__ = ["ContainerRun", "restore_container", "sample_pairs"]

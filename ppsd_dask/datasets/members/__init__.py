"""The images inside a container, each sent down the same path as a file."""

from .items import FAILED, WAITING, Item, is_wanted, items_in, sample_pairs
from .run import ContainerPlan, container_rounds

__all__ = ["FAILED", "WAITING", "ContainerPlan", "Item", "container_rounds", "is_wanted", "items_in", "sample_pairs"]

"""The former name of `features`."""

from .features import CONDITIONS, FAMILIES, PAST_CONDITIONS, Past, Setting, detector_features, opponent

__all__ = ["CONDITIONS", "FAMILIES", "PAST_CONDITIONS", "Past", "Setting", "detector_features", "opponent"]

"""The former home of `setting_of`."""

from .planes import setting_of

__all__ = ["setting_of"]

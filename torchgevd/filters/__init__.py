"""Channel filters, one a file, and their base class."""

from .base import Filter

__all__ = ["Filter"]

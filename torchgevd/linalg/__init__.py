"""Hermitian pencils and their derivatives. Nothing here knows about radio."""

from .pencil import generalized_eigh, low_rank_difference

__all__ = ["generalized_eigh", "low_rank_difference"]

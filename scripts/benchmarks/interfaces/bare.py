"""The products, factorisations and FFTs that a method cannot do without, on random numbers of the right sizes."""

from collections.abc import Callable
from typing import NamedTuple

import torch


class Work(NamedTuple):
    """Something to time, and what it is. `a + b` does both, and `3 * a` does one three times."""

    name: str
    steps: tuple[Callable[[], object], ...]

    def __call__(self) -> None:
        for step in self.steps:
            step()

    def __add__(self, other: "Work") -> "Work":
        return Work(", ".join(dict.fromkeys(f"{self.name}, {other.name}".split(", "))), self.steps + other.steps)

    def __rmul__(self, count: int) -> "Work":
        return Work(self.name, count * self.steps)


def peer(name: str, function: Callable[[], object]) -> Work:
    return Work(name, (function,))


def _random(*shape: int, single: bool = False) -> torch.Tensor:
    dtype = torch.complex64 if single else torch.complex128
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def _definite(count: int, size: int, single: bool = False) -> torch.Tensor:
    root = _random(size, 2 * size, single=single)
    return (root @ root.mH).repeat(count, 1, 1)


def products(count: int, rows: int, inner: int, columns: int, single: bool = False) -> Work:
    left, right = _random(count, rows, inner, single=single), _random(count, inner, columns, single=single)
    return peer("products", lambda: left @ right)


def eigenvalues(count: int, size: int) -> Work:
    matrices = _definite(count, size)
    return peer("`eigh`", lambda: torch.linalg.eigh(matrices))


def solves(count: int, size: int, columns: int, single: bool = False) -> Work:
    matrices, right = _definite(count, size, single), _random(count, size, columns, single=single)
    return peer("solves", lambda: torch.linalg.solve_ex(matrices, right))


def ffts(count: int, size: int) -> Work:
    rows = _random(count, size, single=True)
    return peer("FFTs", lambda: torch.fft.fft(rows))


def noise(count: int) -> Work:
    return peer("random numbers", lambda: _random(count, single=True))


def passes(count: int, *tensors: torch.Tensor) -> Work:
    """Multiplying each of the `tensors` by itself, for methods that only go over their input `count` times."""
    return count * peer("elementwise products", lambda: [x * x for x in tensors])

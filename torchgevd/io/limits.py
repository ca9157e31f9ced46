"""Sizes past which a file is refused from its header. All are far above real use."""

import math

GIB = 2**30
IN_MEMORY = 16 * GIB  # This limits an array that is read or built whole, counted as complex64.
STREAMED = 1024 * GIB  # This limits an array that is read in chunks.
AXES = {"N": 4096, "K": 1024, "P": 1024, "U": 65536}


def check_size(name: str, shape: tuple[int, ...], limit: int = IN_MEMORY, remedy: str = "Split it.") -> None:
    """Raise if an array of this shape takes more than ``limit`` bytes, at 8 an entry."""
    size = 8 * math.prod(shape)
    if size > limit:
        raise ValueError(
            f"{name} has shape {tuple(shape)}, or {size / GIB:,.0f} GiB; the limit is {limit // GIB} GiB. {remedy}"
        )


def check_axes(name: str, **sizes: int) -> None:
    """Raise if one of the sizes ``N``, ``K``, ``P`` or ``U`` is past its limit."""
    for letter, size in sizes.items():
        if size > AXES[letter]:
            raise ValueError(
                f"{name} has {letter} = {size}; the limit is {AXES[letter]}. If its axes are in another order, "
                "give that with --axes."
            )

"""Printing Markdown tables in the form in which the docs hold them."""


def row(*cells: object) -> None:
    """One line of a table. A float gets three decimals."""
    print("| " + " | ".join(f"{x:.3f}" if isinstance(x, float) else str(x) for x in cells) + " |", flush=True)


def header(*titles: object) -> None:
    """The first two lines of a table, after the empty line that Markdown needs."""
    print()
    row(*titles)
    row(*["---"] * len(titles))


def with_worst(errors) -> str:
    """The mean of some users' NMSEs, with the worst in brackets."""
    return f"{errors.mean():.3f} ({errors.max():.2f})"

"""Tuples of tensors that share their first axis."""

from collections.abc import Iterable

from torch import Tensor


def rows_where(chosen: Tensor, ours: Iterable[Tensor], theirs: Iterable[Tensor]) -> list[Tensor]:
    """For each pair of tensors, our rows where `chosen`, (batch,), and else theirs."""
    pairs = zip(ours, theirs, strict=True)
    return [one.where(chosen.view(-1, *[1] * (one.ndim - 1)), other) for one, other in pairs]

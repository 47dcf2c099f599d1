"""Stand-ins for the operations that CUDA refuses in torch's deterministic mode."""

import torch
from torch import Tensor


def running_sum(values: Tensor, axis: int = 0) -> Tensor:
    if values.is_cpu:
        return values.cumsum(axis)
    count = values.shape[axis]
    return (values.movedim(axis, -1) @ values.new_ones(count, count).triu()).movedim(-1, axis)


def column_medians(values: Tensor) -> Tensor:
    if values.is_cpu:
        return values.median(0).values
    return torch.sort(values, dim=0).values[(len(values) - 1) // 2]

"""Stand-ins for the operations that CUDA refuses in torch's deterministic mode."""

import torch
from torch import Tensor


def running_sum(values: Tensor) -> Tensor:
    """cumsum down the rows of a matrix."""
    if values.is_cpu:
        return values.cumsum(0)
    return values.new_ones(len(values), len(values)).tril() @ values


def column_medians(values: Tensor) -> Tensor:
    if values.is_cpu:
        return values.median(0).values
    return torch.sort(values, dim=0).values[(len(values) - 1) // 2]

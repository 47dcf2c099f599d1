"""Errors that add up across batches and ranks."""

import torch
from torch import Tensor
from torchmetrics import Metric


class RelativeError(Metric):
    """√(Σ|learned - exact|² / Σ|exact|²), the paper's error."""

    full_state_update = False
    higher_is_better = False
    squared_error: Tensor
    squared_size: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("squared_error", "squared_size"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, learned: Tensor, exact: Tensor) -> None:
        self.squared_error += (learned.double() - exact).square().sum()
        self.squared_size += exact.double().square().sum()

    def compute(self) -> Tensor:
        """The absolute error if the exact function is zero."""
        return (
            self.squared_error / torch.where(self.squared_size > 0, self.squared_size, 1.0)
        ).sqrt()


class LargestError(Metric):
    """max |learned - exact|."""

    full_state_update = False
    higher_is_better = False
    largest: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("largest", torch.zeros((), dtype=torch.float64), dist_reduce_fx="max")

    def update(self, learned: Tensor, exact: Tensor) -> None:
        self.largest = torch.maximum(self.largest, (learned.double() - exact).abs().max())

    def compute(self) -> Tensor:
        return self.largest

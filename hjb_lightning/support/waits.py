"""Ways to keep the host from waiting for a device, which it does whenever it reads from it."""

from typing import Any

import torch
from torch import Tensor


def sent(values: Any, like: Tensor) -> Tensor:
    """On the device of `like`, and of its dtype."""
    return torch.as_tensor(values, dtype=like.dtype).to(like.device, non_blocking=True)


def read(*numbers: Tensor) -> list[float]:
    """All for one wait."""
    return torch.stack([number.double() for number in numbers]).tolist()


def surely(condition: Tensor) -> bool:
    """For a short cut. On a device it is False, since the long way costs less than asking."""
    return condition.is_cpu and bool(condition)

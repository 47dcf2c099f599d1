"""Ways to keep the host from waiting for a device, which it does whenever it reads from it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def sent(values: Any, like: Tensor) -> Tensor:
    """On the device of `like`, and of its dtype."""
    return torch.as_tensor(values, dtype=like.dtype).to(like.device, non_blocking=True)


def read(*numbers: Tensor) -> list[float]:
    """All for one wait."""
    return torch.stack([number.double() for number in numbers]).tolist()


class Reader:
    """Gathers the numbers that are not needed at once, and reads them with the next that are."""

    def __init__(self) -> None:
        self.waiting: list[tuple[Callable[..., None], tuple[Tensor, ...]]] = []

    def later(self, action: Callable[..., None], *numbers: Tensor) -> None:
        """Call it with these as floats. On the CPU that is now."""
        self.waiting.append((action, numbers))
        if numbers[0].is_cpu:
            self.now()

    def now(self, *numbers: Tensor) -> list[float]:
        waiting, self.waiting = self.waiting, []
        wanted = [*(number for _, some in waiting for number in some), *numbers]
        found = iter(read(*wanted) if wanted else ())
        for action, some in waiting:
            action(*(next(found) for _ in some))
        return list(found)


def surely(condition: Tensor) -> bool:
    """For a short cut. On a device it is False, since the long way costs less than asking."""
    return condition.is_cpu and bool(condition)

"""What the processes of one run share in a least-squares step."""

import torch
import torch.distributed as distributed
from torch import Tensor


class Ranks:
    def __init__(self, count: int = 1, own: int = 0) -> None:
        self.count, self.own = count, own

    def sum(self, part: Tensor) -> Tensor:
        if self.count > 1:
            distributed.all_reduce(part := part.clone(memory_format=torch.contiguous_format))
        return part

    def mean(self, part: Tensor) -> Tensor:
        return self.sum(part) / self.count

    def stack(self, rows: Tensor) -> Tensor:
        """Every rank's rows, in order. All have as many."""
        if self.count == 1:
            return rows
        rows = rows.contiguous()
        parts = [torch.empty_like(rows) for _ in range(self.count)]
        distributed.all_gather(parts, rows)
        return torch.cat(parts)

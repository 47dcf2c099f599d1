"""Moving a problem's tensors to a run's dtype and device."""

import copy
from dataclasses import is_dataclass
from types import MethodType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from hjb_lightning.problem.definition import Problem
from hjb_lightning.sets import ControlSet, Domain


def moved(
    item: Any, dtype: torch.dtype, device: torch.device | str, seen: dict[int, Any] | None = None
) -> Any:
    """A copy of a problem whose tensors have this dtype and device. The original stays as it is."""
    seen = {} if seen is None else seen
    if id(item) in seen:
        return seen[id(item)]
    if isinstance(item, Tensor):
        return item.detach().to(device, dtype if item.is_floating_point() else None)
    if isinstance(item, nn.Module) and not isinstance(item, Problem):
        return copy.deepcopy(item).to(device, dtype).requires_grad_(False)
    if isinstance(item, MethodType) and id(item.__self__) in seen:
        return MethodType(item.__func__, seen[id(item.__self__)])
    if type(item) in (list, tuple):
        return type(item)(moved(entry, dtype, device, seen) for entry in item)
    if isinstance(item, tuple) and hasattr(item, "_make"):
        return item._make(moved(list(item), dtype, device, seen))
    if isinstance(item, dict):
        entries = copy.copy(item)
        entries.update({key: moved(entry, dtype, device, seen) for key, entry in item.items()})
        return entries
    is_record = is_dataclass(item) and not isinstance(item, type) and hasattr(item, "__dict__")
    if is_record or isinstance(item, Problem | Domain | ControlSet | SimpleNamespace):
        twin = seen[id(item)] = copy.copy(item)
        vars(twin).update(moved(vars(item), dtype, device, seen))
        return twin
    return item

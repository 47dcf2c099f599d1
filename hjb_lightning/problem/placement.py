"""Moving a problem's tensors to a run's dtype and device, and running its code there."""

import copy
import logging
from collections.abc import Callable
from dataclasses import is_dataclass
from types import MethodType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from hjb_lightning.problem.calling import Action, action_of, columns, method
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.sets import ControlSet, Domain, VaryingBox

log = logging.getLogger(__name__)
OF_POINTS = [
    "contains",
    "nearest_boundary",
    "project",
    "share_before_entering",
    "share_before_leaving",
    "signed_distance",
    "snap_to_boundary",
]


class OnDevice:
    """A user's function, whose new tensors go where its arguments are.

    If it fails there all the same, as with NumPy or a global tensor, its twin runs on the CPU.
    """

    def __init__(self, name: str, there: Callable[..., Any], on_cpu: Callable[..., Any]) -> None:
        self.name, self.there, self.on_cpu, self.fails = name, there, on_cpu, False

    def __call__(self, *inputs: Tensor) -> Any:
        device = inputs[0].device
        if not self.fails and device.type != "cpu":
            try:
                with device:
                    return self.there(*inputs)
            except torch.OutOfMemoryError:  # no fault of the function's
                raise
            except (RuntimeError, TypeError, ValueError):
                self.fails = True
                log.warning(
                    "Warning: %s fails on %s, so it runs on the CPU, which is slower. Write it in "
                    "torch, and keep its tensors as attributes.",
                    self.name,
                    device,
                )
        result = self.on_cpu(*(part.cpu() for part in inputs))
        return result.to(device) if isinstance(result, Tensor) else result


def placed_methods(
    problem: Problem, names: list[str], dtype: torch.dtype, device: torch.device | str
) -> dict[str, Callable[..., Any]]:
    on_cpu = moved(problem, dtype, "cpu")
    if torch.device(device).type == "cpu":
        return {name: method(on_cpu, name) for name in names}
    there, title = moved(problem, dtype, device), type(problem).__name__
    return {
        name: OnDevice(f"{title}.{name}", method(there, name), method(on_cpu, name))
        for name in names
    }


def moved(
    item: Any, dtype: torch.dtype, device: torch.device | str, seen: dict[int, Any] | None = None
) -> Any:
    """A copy of a problem whose tensors have this dtype and device. The original stays as it is."""
    seen = {} if seen is None else seen
    if id(item) in seen:
        return seen[id(item)]
    if isinstance(item, Tensor):
        outward = torch.device(device).type != "cpu"  # only a copy to the host must be waited for
        return item.detach().to(device, dtype if item.is_floating_point() else None, outward)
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
        if isinstance(item, Domain | ControlSet):
            _place_own_methods(twin, dtype, torch.device(device))
        return twin
    return item


def _place_own_methods(twin: Domain | ControlSet, dtype: torch.dtype, device: torch.device) -> None:
    """Those of a set that a user wrote."""
    own = vars(twin)
    for name in [name for name, entry in own.items() if isinstance(entry, OnDevice)]:
        del own[name]
    written = [
        name
        for name in OF_POINTS
        if not getattr(getattr(type(twin), name, moved), "__module__", "").startswith(
            "hjb_lightning."
        )
    ]
    if written and device.type != "cpu":
        on_cpu = moved(twin, dtype, "cpu")
        for name in written:
            title = f"{type(twin).__name__}.{name}"
            own[name] = OnDevice(title, getattr(twin, name), getattr(on_cpu, name))


def kept_action(problem: Problem, dtype: torch.dtype, learned: str = "both") -> Action | None:
    """The action that a solution needs, if any. It calls the user's code in `dtype`."""
    if learned == "critic" and hasattr(problem, "exact_control"):  # the policy whose cost V is
        exact = method(moved(problem, dtype, "cpu"), "exact_control")
        return lambda points, u: columns(problem, "exact_control", exact(points.to(dtype)), points)
    if not (statement_of(problem).policy or isinstance(problem.controls, VaryingBox)):
        return None
    action = action_of(moved(problem, dtype, "cpu"))
    assert action
    return lambda points, u: action(points.to(dtype), u.to(dtype)).to(points)

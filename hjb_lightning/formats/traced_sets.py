"""A user's own set as stored data: the list of tensor operations that one of its methods runs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.sets.controls import ControlSet
from hjb_lightning.sets.domain import Domain

# All that a stored set may do. None of these reaches outside its tensors.
_NAMES = """
    abs acos add addcmul alias all amax amin any arange argmax argmin asin atan atan2
    bitwise_and bitwise_not bitwise_or cat clamp clamp_max clamp_min clone cos cosh cumsum
    detach div eq exp expand flip full_like gather ge gt hypot index le lerp lift_fresh_copy
    linalg_vector_norm log logical_and logical_not logical_or logsumexp lt max maximum mean min
    minimum mm mul mv ne neg ones_like permute pow prod reciprocal relu rsqrt rsub select
    sigmoid sign sin sinh slice softplus sort split split_with_sizes sqrt squeeze stack sub sum
    t tan tanh topk transpose unbind unsqueeze view where zeros_like _to_copy _unsafe_view
"""
OPERATIONS = frozenset(_NAMES.split())
ROWS = 7919  # a batch size that no other number in a trace is likely to equal
Program = list[dict[str, Any]]


def trace(function: Callable[[Tensor], Tensor], example: Tensor) -> Program | None:
    """The function as plain data, or None if that does not reproduce it on the example."""
    from torch.fx import Node
    from torch.fx.experimental.proxy_tensor import make_fx

    def encode(item: Any) -> Any:
        if isinstance(item, Node):
            return {"step": order[item]}
        if isinstance(item, list | tuple):
            return [encode(entry) for entry in item]
        return {"rows": True} if item == ROWS else item

    try:
        graph = make_fx(lambda x: function(x))(example[torch.arange(ROWS) % len(example)])
        order = {node: index for index, node in enumerate(graph.graph.nodes)}
        program: Program = []
        for node in order:
            if node.op == "get_attr":
                program.append({"constant": getattr(graph, node.target).detach().clone()})
            elif node.op == "call_function":
                options = {
                    key: encode(item)
                    for key, item in node.kwargs.items()
                    if key in ("dim", "alpha", "descending", "value", "dtype")
                }
                program.append(
                    {"call": node.target.__name__, "with": encode(node.args), "options": options}
                )
            else:
                program.append({node.op: encode(node.args)})
        return (
            program
            if torch.allclose(run(program, example).double(), function(example).double())
            else None
        )
    except Exception:  # a loop or a branch on the data, or an operation that is not listed
        return None


def run(program: Program, x: Tensor) -> Tensor:
    results: list[Any] = []

    def decode(item: Any) -> Any:
        if isinstance(item, dict):
            return results[item["step"]] if "step" in item else x.shape[0]
        if isinstance(item, torch.dtype) and item.is_floating_point:
            return x.dtype
        return [decode(entry) for entry in item] if isinstance(item, list) else item

    for step in program:
        if "placeholder" in step:
            results.append(x)
        elif "constant" in step:
            constant = step["constant"]
            results.append(constant.to(x) if constant.is_floating_point() else constant)
        elif "output" in step:
            return decode(step["output"])[0]
        elif step["call"] == "getitem":
            parts, index = decode(step["with"])
            results.append(parts[index])
        else:
            name, overload = step["call"].split(".")
            if name not in OPERATIONS or overload not in getattr(torch.ops.aten, name).overloads():
                raise ValueError(f"A stored set may not run {step['call']}.")
            operation = getattr(getattr(torch.ops.aten, name), overload)
            results.append(
                operation(
                    *decode(step["with"]),
                    **{key: decode(item) for key, item in step["options"].items()},
                )
            )
    raise ValueError("A stored set has no result.")


class StoredControls(ControlSet):
    def __init__(self, dim: int, program: Program | None) -> None:
        self.dim, self.program = dim, program

    def project(self, u: Tensor) -> Tensor:
        if self.program is None:
            raise ValueError(
                "This solution's control set has a `project` that could not be stored as plain "
                "tensor operations. Load it with its problem: hjb.load(path, problem)."
            )
        return run(self.program, u)


class StoredDomain(Domain):
    """It knows what is inside. Without a program, it takes that to be its bounding box."""

    def __init__(self, low: Tensor, high: Tensor, program: Program | None) -> None:
        self.low, self.high, self.program = low, high, program

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def signed_distance(self, x: Tensor) -> Tensor:
        if self.program is None:
            return torch.maximum(self.low - x, x - self.high).amax(-1)
        return run(self.program, x)

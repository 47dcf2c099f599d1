"""A user's own set as stored data: the list of tensor operations that one of its methods runs."""

import math
import re
from collections.abc import Callable
from functools import cached_property
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.formats.bounds import extent
from hjb_lightning.problem.calling import Action
from hjb_lightning.sets.controls import ControlSet
from hjb_lightning.sets.domain import Domain

# All that a stored set may do. None of these reaches outside its tensors.
_NAMES = """
    abs acos add addcmul alias all amax amin any arange argmax argmin asin atan atan2
    bitwise_and bitwise_not bitwise_or cat clamp clamp_max clamp_min clone constant_pad_nd cos
    cosh cumsum detach div eq exp expand flip full_like gather ge gt hypot index index_copy le
    lerp lift_fresh_copy linalg_vector_norm log logical_and logical_not logical_or logsumexp lt
    max maximum mean min minimum mm mul mv nan_to_num ne neg new_full ones_like permute pow prod
    reciprocal relu round rsqrt rsub select sigmoid sign sin sinh slice softplus sort split
    split_with_sizes sqrt squeeze stack sub sum t tan tanh topk transpose unbind unsqueeze view
    where zeros_like _to_copy _unsafe_view
"""
OPERATIONS = frozenset(_NAMES.split())
# Those on tensors. Others of the same names repeat lists, or write into an argument.
OVERLOADS = re.compile(r"default|self|other|int|stable|dtype|(Tensor|Scalar|dim|start)\w*(?<!out)")
OPTIONS = "dim", "alpha", "descending", "value", "dtype"
MOST_NUMBERS = 1 << 23  # that one run may make, which is 64 MB; more rows go in turns
PIECE = 64  # the numbers that a tensor's header is worth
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
        graph.graph.eliminate_dead_code()  # torch.export fails on a constant that nothing reads
        order = {node: index for index, node in enumerate(graph.graph.nodes)}
        program: Program = []
        for node in order:
            if node.op == "get_attr":
                program.append({"constant": getattr(graph, node.target).detach().clone()})
            elif node.op == "call_function":
                options = {key: encode(item) for key, item in node.kwargs.items() if key in OPTIONS}
                program.append(
                    {"call": node.target.__name__, "with": encode(node.args), "options": options}
                )
            else:
                program.append({node.op: encode(node.args)})
        found, wanted = run(program, example).double(), function(example).double()
        rounding = 1e-4 * wanted.abs().amax(0) + 1e-8  # the function may work in float32
        return program if ((found == wanted) | ((found - wanted).abs() <= rounding)).all() else None
    except Exception:  # a loop or a branch on the data, or an operation that is not listed
        return None


def run(program: Program, x: Tensor) -> Tensor:
    try:
        result = _run_within_budget(program, x)
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError) as error:
        raise ValueError("A stored set cannot run. The file is damaged: save it again.") from error
    if result is not None:
        return result
    if len(x) < 4:
        raise ValueError("A stored set claims too much memory. The file is damaged: save it again.")
    return torch.cat([run(program, half) for half in x.chunk(2)])


def _most_made(name: str, arguments: list[Any]) -> float:
    """A bound on the numbers that an operation makes, from its arguments alone."""
    if name == "arange":
        start, end, step = (*([0] if len(arguments) == 1 else []), *arguments, 1)[:3]
        return abs((float(end) - float(start)) / float(step))
    if name == "new_full":
        return math.prod(max(size, 1) for size in arguments[1])
    if name == "constant_pad_nd":
        pads = [max(pad, 0) for pad in arguments[1]]
        padded = zip_longest(reversed(arguments[0].shape), pads[::2], pads[1::2], fillvalue=0)
        return math.prod(max(sum(axis), 1) for axis in padded)
    flat = [one for item in arguments for one in (item if isinstance(item, list) else [item])]
    tensors = [item for item in flat if isinstance(item, Tensor)]
    if name in ("cat", "stack", "gather"):
        return sum(map(extent, tensors))
    if name in ("mm", "mv"):
        return len(tensors[0]) * extent(tensors[1]) / max(len(tensors[1]), 1) + sum(
            map(extent, tensors)
        )
    if name in ("split", "unbind"):
        axis = arguments[2:] if name == "split" else arguments[1:]
        return PIECE * (tensors[0].shape[axis[0]] if axis else max(tensors[0].shape))
    if name == "index":
        kept = zip_longest(tensors[0].shape, arguments[1])
        rest = math.prod(max(size, 1) for size, index in kept if index is None)
        return rest * math.prod(map(extent, tensors[1:]))
    sizes = zip_longest(*(reversed(tensor.shape) for tensor in tensors), fillvalue=1)
    return math.prod(max(*axis, 1) for axis in sizes)


def _run_within_budget(program: Program, x: Tensor) -> Tensor | None:
    results: list[Any] = []
    made = 0.0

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
            result = decode(step["output"])[0]
            if result.shape != x.shape[: result.ndim]:
                raise ValueError("A stored set's result has the wrong shape.")
            return result
        elif step["call"] == "getitem":
            parts, index = decode(step["with"])
            results.append(parts[index])
        else:
            name, overload = step["call"].split(".")
            allowed = name in OPERATIONS and OVERLOADS.fullmatch(overload)
            if not allowed or any(key not in OPTIONS for key in step["options"]):
                raise ValueError(f"A stored set may not run {step['call']}.")
            arguments = decode(step["with"])
            if not torch.compiler.is_exporting():  # which allocates nothing, and has no batch size
                made += PIECE + _most_made(name, arguments)
                if not made <= MOST_NUMBERS:
                    return None
            options = {key: decode(item) for key, item in step["options"].items()}
            results.append(getattr(getattr(torch.ops.aten, name), overload)(*arguments, **options))
    raise ValueError("A stored set has no result.")


def _shaped(result: Tensor, like: Tensor) -> Tensor:
    if result.ndim != like.ndim:
        raise ValueError("A stored set's result has the wrong shape.")
    return result


class StoredControls(ControlSet):
    def __init__(self, dim: int, program: Program | None) -> None:
        self.dim, self.program = dim, program

    def project(self, u: Tensor) -> Tensor:
        if self.program is None:
            raise ValueError(
                "This solution's control set has a `project` that could not be stored as plain "
                "tensor operations. Load it with its problem: hjb.load(path, problem)."
            )
        return _shaped(run(self.program, u), u)


class StoredDomain(Domain):
    """It knows what is inside. Without a program, it takes that to be its bounding box."""

    def __init__(self, low: Tensor, high: Tensor, program: Program | None) -> None:
        self.low, self.high, self.program = low, high, program

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def signed_distance(self, x: Tensor) -> Tensor:
        if self.program is None:
            return torch.maximum(self.low - x, x - self.high).amax(-1)
        return _shaped(run(self.program, x), x[:, 0])


class StoredAction:
    """The user's controls from the points and the solver's controls, as an `Action` gives them."""

    def __init__(self, controls: int, program: Program | None) -> None:
        self.controls, self.program = controls, program

    @classmethod
    def of(cls, action: Action, points: Tensor, u: Tensor, width: int = 0) -> "StoredAction":
        """`width` is that of the action's result, if it is known."""
        ends = [points.shape[1], points.shape[1] + u.shape[1]]
        stored = cls(width or action(points, u).shape[1], None)

        def in_place(table: Tensor) -> Tensor:  # a program's result has its argument's shape
            known = table[:, : ends[1]]
            return torch.cat([known, action(known[:, : ends[0]], known[:, ends[0] :])], dim=1)

        stored.program = trace(in_place, stored._table(points, u))
        return stored

    def _table(self, points: Tensor, u: Tensor) -> Tensor:
        return torch.cat([points, u, torch.zeros_like(u[:, :1]).expand(-1, self.controls)], dim=1)

    def __call__(self, points: Tensor, u: Tensor) -> Tensor:
        if self.program is None:
            raise ValueError(
                "This solution's policy, VaryingBox or intervention could not be stored as plain "
                "tensor operations. Load it with its problem, as in hjb.load(path, problem), or "
                "call your own policy."
            )
        return run(self.program, self._table(points, u))[:, -self.controls :]


class Storable:
    """A change of u that calls the user's code. A pickle gets its stored form, as a file does."""

    def __init__(self, action: Action, points: Tensor, u: Tensor) -> None:
        self.action, self.example = action, (points, u)

    def __call__(self, points: Tensor, u: Tensor) -> Tensor:
        return self.action(points, u)

    @cached_property
    def stored(self) -> StoredAction:
        return StoredAction.of(self.action, *self.example, self.example[1].shape[1])

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredAction, (self.stored.controls, self.stored.program)


def is_lost(action: Action | None) -> bool:
    """Whether it was one that could not be stored."""
    return isinstance(action, StoredAction) and action.program is None

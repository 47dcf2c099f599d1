"""A line or a plane through a solution's inputs, from the names that a user gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.problem.framing import shown_ends
from hjb_lightning.sets.domain import corners, is_bounded
from hjb_lightning.solution import columns
from hjb_lightning.solution.answers import Answers
from hjb_lightning.solution.points import require_solved
from hjb_lightning.support import arguments

MOST_CURVES = 16


@dataclass
class Cut:
    labels: list[str]  # of every input: the states, then the extras
    axes: list[int]  # the one or two inputs that vary
    ends: Tensor  # of each input, (2, inputs)
    anchors: Tensor  # the values of the other inputs, with a row for each curve
    listed: list[int]  # the inputs in which the curves differ

    def lines(self, count: int) -> list[Tensor]:
        """The middles of so many cells along each axis."""
        shares = (torch.arange(count, dtype=torch.float64) + 0.5) / count
        return [self.ends[0, axis].lerp(self.ends[1, axis], shares) for axis in self.axes]

    def points(self, count: int) -> Tensor:
        """Curve by curve, or row by row of the plane."""
        grid = torch.stack(torch.meshgrid(*self.lines(count), indexing="xy"), -1).flatten(0, -2)
        points = self.anchors[:, None].repeat(1, len(grid), 1)
        points[:, :, self.axes] = grid
        return points.flatten(0, 1)

    def text(self, inputs: Sequence[int], curve: int = 0) -> str:
        return ", ".join(f"{self.labels[at]} = {self.anchors[curve, at]:.4g}" for at in inputs)


def cut_of(snapshot: Snapshot, answers: Answers, axes: Sequence[Any], fixed: dict[str, Any]) -> Cut:
    outline, dim = snapshot.outline, snapshot.domain.dim
    labels = [*outline.names.of_states(dim, "x[{}]"), *outline.extras.ranges]
    given = {_index(name, labels): arguments.vector(name, item) for name, item in fixed.items()}
    ends = _ends(snapshot)
    axes = axes[0] if len(axes) == 1 and isinstance(axes[0], list | tuple) else axes
    named = [_index(name, labels) for name in axes]
    regime = len(labels) - 1 if outline.extras.regimes else None
    chosen = [axis for axis in named if axis != regime] or _usual_axes(snapshot, answers, given)
    if len(named) > 2 or len(set(named)) < len(named) or not chosen:
        raise ValueError(f"plot needs one or two different axes that are not fixed, of {labels}.")

    values = [[middle] for middle in ends.mean(0).tolist()]
    if not snapshot.region and (outline.wanted[0] == outline.wanted[1]).all():
        values[:dim] = outline.wanted[0, :, None].tolist()
    if outline.extras.horizon:
        values[dim] = [0.0]
    if regime is not None:
        values[regime] = list(range(outline.extras.regimes if len(chosen) == 1 else 1))
    for index, item in given.items():
        if index not in chosen:
            values[index] = item.tolist()
        elif len(item) == 2 and item[0] < item[1]:
            ends[:, index] = item
        else:
            name = labels[index]
            raise ValueError(f"{name} is an axis, so it takes a range, as in {name}=(0, 1).")
    listed = [index for index, each in enumerate(values) if len(each) > 1]
    anchors = torch.tensor(list(product(*values)), dtype=torch.float64)
    if len(anchors) > (MOST_CURVES if len(chosen) == 1 else 1):
        raise ValueError(
            f"A picture takes {MOST_CURVES} curves along one axis, or one map of two. Give "
            f"{labels[listed[0]]} one value."
        )
    cut = Cut(labels, chosen, ends, anchors, listed)
    require_solved(cut.points(64), outline.extras)
    return cut


def _index(name: Any, labels: list[str]) -> int:
    if isinstance(name, int) and 0 <= name < len(labels):
        return name
    if (index := columns.find(str(name), labels)) is None:
        raise ValueError(
            f"{name!r} is none of this solution's inputs, {columns.few(labels)}."
            f"{arguments.hint(name, labels)}"
        )
    return index


def _ends(snapshot: Snapshot) -> Tensor:
    outline = snapshot.outline
    if is_bounded(snapshot.domain) and not snapshot.region:
        states = corners(snapshot.domain)
    else:
        reach = outline.reach if len(outline.reach) else snapshot.networks.scales.reach
        states = shown_ends(outline.wanted, outline.coordinates, reach)
    ranges = states.new_tensor(list(outline.extras.ranges.values())).view(-1, 2)
    return torch.cat([states, ranges.T], dim=1)


def _usual_axes(snapshot: Snapshot, answers: Answers, given: dict[int, Tensor]) -> list[int]:
    dim, outline = snapshot.domain.dim, snapshot.outline
    free = [axis for axis in range(dim) if axis not in given or len(given[axis]) == 2]
    if len(free) > 2:
        low, high = _ends(snapshot)
        shares = torch.rand(256, len(low), generator=torch.Generator().manual_seed(0)).double()
        # Near enough to the middle to lie in a ball.
        points = low.lerp(high, 0.5 + (shares - 0.5) / dim**0.5)
        change = answers.gradient(points).abs().mean(0) * (high - low)[:dim]
        # In quarters, so that axes that are alike keep their order.
        ranks = (4 * change / change.max()).nan_to_num(0.0).round()
        free = sorted(sorted(free, key=lambda axis: -ranks[axis].item())[:2])
    if len(free) < 2 and outline.extras.horizon and dim not in given:
        return [dim, *free]
    return free

"""The paper's pictures: V's density, and V and u by radius."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from hjb_lightning.plots.panels import EXACT, LEARNED, panels_for
from hjb_lightning.problem import Problem
from hjb_lightning.problem.calling import method
from hjb_lightning.problem.placement import moved
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.sets import Domain
from hjb_lightning.simulate.starts import toward_center


class Answer(Protocol):
    def value(self, x: Tensor, **extras: Any) -> Tensor: ...

    def control(self, x: Tensor, **extras: Any) -> Tensor: ...


class View:
    """A solution beside its problem's exact one, where that is known."""

    def __init__(
        self, solution: Answer, problem: Problem, shown: Domain, dtype: torch.dtype = torch.float32
    ) -> None:
        """The pictures are of time 0, the first regime and the middle of each parameter's range."""
        extras = statement_of(problem).extras
        self.extras: dict[str, Any] = {
            name: sum(ends) / 2 * (name in extras.parameters)
            for name, ends in extras.ranges.items()
        }
        self.value: Callable[[Tensor], Tensor]
        self.control: Callable[[Tensor], Tensor]
        self.value, self.control = (
            partial(one, **self.extras) for one in (solution.value, solution.control)
        )
        self.domain, self.dtype = shown, dtype
        self.problem = moved(problem, dtype, "cpu")
        self.title = f"{type(problem).__name__}, {problem.domain.dim}d"
        self.title += "".join(f", {name} = {number:g}" for name, number in self.extras.items())

    def exact(self, name: str, x: Tensor) -> Tensor | None:
        if not hasattr(self.problem, f"exact_{name}"):
            return None
        x = torch.cat([x, x.new_tensor(list(self.extras.values())).expand(len(x), -1)], dim=1)
        return method(self.problem, f"exact_{name}")(x.to(self.dtype)).double()

    def sample(self, count: int) -> Tensor:
        return self.domain.sample(count, torch.Generator().manual_seed(0))


def density(view: View, step: int) -> Figure:
    """The law of V(X) for X uniform in the domain, as in the paper's figures."""
    figure, (axes,) = panels_for(1, f"{view.title}: density of V at iteration {step}")
    draw_density(view, axes)
    return figure


def draw_density(view: View, axes: Axes) -> None:
    x = view.sample(8192)
    _histograms(view.value(x), view.exact("value", x), "V(X)", axes)


def draw_control_density(view: View, axes: Axes) -> None:
    """Of one entry of u, since |u| may be the same everywhere."""
    exact = view.exact("control", x := view.sample(8192))
    _histograms(view.control(x)[:, 0], None if exact is None else exact[:, 0], "u₁(X)", axes)


def _histograms(learned: Tensor, exact: Tensor | None, name: str, axes: Axes) -> None:
    edges = np.histogram_bin_edges(learned if exact is None else torch.cat([learned, exact]), 50)
    axes.stairs(
        np.histogram(learned, edges, density=True)[0],
        edges,
        fill=True,
        alpha=0.6,
        color=LEARNED,
        label="learned",
    )
    if exact is not None:
        axes.stairs(
            np.histogram(exact, edges, density=True)[0],
            edges,
            color=EXACT,
            linewidth=2,
            label="exact",
        )
    axes.set(xlabel=f"{name}, X uniform in the domain", ylabel="density")
    axes.legend()


def by_radius(view: View) -> Figure:
    """|u| against |x|, and V's error (or V itself), on points uniform in radius."""
    figure, (for_control, for_value) = panels_for(2, f"{view.title}: by distance from the center")
    draw_control(view, for_control)
    x, radius = _by_radius(view)
    value, exact = view.value(x), view.exact("value", x)
    for_value.plot(
        radius, value if exact is None else value - exact, ".", color=LEARNED, markersize=2
    )
    for_value.set(xlabel="|x - center|", ylabel="V" if exact is None else "learned V - exact V")
    return figure


def draw_control(view: View, axes: Axes) -> None:
    x, radius = _by_radius(view)
    if (exact := view.exact("control", x)) is not None:
        axes.plot(radius, exact.norm(dim=-1), ".", color=EXACT, markersize=7, label="exact")
    learned = view.control(x).norm(dim=-1)
    axes.plot(radius, learned, ".", color=LEARNED, markersize=2, label="learned")
    axes.set(xlabel="|x - center|", ylabel="|u|", ylim=(0, 1.05 * axes.get_ylim()[1]))
    axes.legend(markerscale=2)


def _by_radius(view: View) -> tuple[Tensor, Tensor]:
    x = toward_center(view.domain, view.sample(1500), torch.Generator().manual_seed(1))
    return x, (x - view.domain.frame()[0]).norm(dim=-1)

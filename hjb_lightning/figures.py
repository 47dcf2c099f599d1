"""Pictures of a solution. They need no display."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from torch import Tensor

from hjb_lightning.equation import moved
from hjb_lightning.method.starts import toward_center
from hjb_lightning.problem import Problem
from hjb_lightning.sets import Domain

if TYPE_CHECKING:
    from hjb_lightning.solution import Solution

LEARNED, EXACT = "tab:blue", "tab:orange"
MOST_CONTROLS = 4


class View:
    """A solution beside its problem's exact one, where that is known."""

    def __init__(
        self, solution: "Solution", problem: Problem, dtype: torch.dtype = torch.float32
    ) -> None:
        self.solution, self.domain, self.dtype = solution, problem.domain, dtype
        self.problem = moved(problem, dtype, "cpu")
        self.title = f"{type(problem).__name__}, {problem.domain.dim}d"

    def exact(self, name: str, x: Tensor) -> Tensor | None:
        formula = getattr(self.problem, f"exact_{name}", None)
        return None if formula is None else formula(x.to(self.dtype)).double()

    def sample(self, count: int) -> Tensor:
        return self.domain.sample(count, torch.Generator().manual_seed(0))


def _panels(count: int, title: str, fitted: bool = False) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else (count + 1) // 2
    rows = -(-count // columns)
    width = max(6, 4.6 * columns)
    figure = Figure(figsize=(width, 3.7 * rows))
    if fitted:  # for color bars and panel titles; it triples the time to draw
        figure.set_layout_engine("constrained")
    else:
        figure.subplots_adjust(1 / width, 0.14, 1 - 0.2 / width, 0.87, wspace=0.3)
    figure.suptitle(title)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def density(view: View, step: int) -> Figure:
    """The law of V(X) for X uniform in the domain, as in the paper's figures."""
    figure, (axes,) = _panels(1, f"{view.title}: density of V at iteration {step}")
    x = view.sample(8192)
    learned, exact = view.solution.value(x), view.exact("value", x)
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
    axes.set(xlabel="V(X), X uniform in the domain", ylabel="density")
    axes.legend()
    return figure


def error_curves(history: Mapping[str, Sequence[tuple[int, float]]]) -> Figure:
    figure, (axes,) = _panels(1, "Errors on the validation points")
    for name in ("value_error", "gradient_error", "control_error", "residual", "boundary_error"):
        if rows := history.get(f"val/{name}"):
            style = "--" if name in ("residual", "boundary_error") else "-"
            axes.plot(*zip(*rows, strict=True), style, marker=".", label=name.replace("_", " "))
    axes.set(xlabel="iteration", ylabel="relative error", yscale="log")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend()
    return figure


def by_radius(view: View) -> Figure:
    """|u| against |x|, and V's error (or V itself), on points uniform in radius."""
    figure, (for_control, for_value) = _panels(2, f"{view.title}: by distance from the center")
    x = toward_center(view.domain, view.sample(1500), torch.Generator().manual_seed(1))
    radius = (x - view.domain.frame()[0]).norm(dim=-1)
    if (exact := view.exact("control", x)) is not None:
        for_control.plot(radius, exact.norm(dim=-1), ".", color=EXACT, markersize=7, label="exact")
    for_control.plot(
        radius,
        view.solution.control(x).norm(dim=-1),
        ".",
        color=LEARNED,
        markersize=2,
        label="learned",
    )
    for_control.set(xlabel="|x - center|", ylabel="|u|", ylim=(0, 1.05 * for_control.get_ylim()[1]))
    for_control.legend(markerscale=2)
    value, exact = view.solution.value(x), view.exact("value", x)
    for_value.plot(
        radius, value if exact is None else value - exact, ".", color=LEARNED, markersize=2
    )
    for_value.set(xlabel="|x - center|", ylabel="V" if exact is None else "learned V - exact V")
    return figure


def value_and_control(view: View) -> Figure:
    """Lines in 1d, maps in 2d, and maps of a slice in the first two coordinates above that."""
    dim, shown = (
        view.domain.dim,
        min(view.problem.controls.dim, MOST_CONTROLS if view.domain.dim == 1 else 2),
    )
    names = ["V", *(f"u[{index}]" for index in range(shown))]
    x, grid = _grid(view.domain)
    inside = view.domain.contains(x)
    fields = torch.full((len(x), 1 + shown), torch.nan, dtype=torch.float64)
    fields[inside] = torch.column_stack(
        [view.solution.value(x[inside]), view.solution.control(x[inside])[:, :shown]]
    )
    figure, panels = _panels(
        1 + shown, view.title + (": a slice in x[0] and x[1]" if dim > 2 else ""), fitted=True
    )
    for index, (axes, name, field) in enumerate(zip(panels, names, fields.T, strict=True)):
        axes.set(title=name, xlabel="x[0]")
        if dim > 1:
            _map(axes, grid, field, signed=index > 0)
            continue
        axes.plot(x[:, 0], field, color=LEARNED, label="learned")
        if (exact := view.exact("control" if index else "value", x[inside])) is not None:
            axes.plot(
                x[inside, 0],
                exact[:, index - 1] if index else exact,
                "--",
                color=EXACT,
                label="exact",
            )
            axes.legend()
        if index:  # a constant control should look constant
            axes.update_datalim([(x[0, 0].item(), 0.0)])
            axes.autoscale_view()
    return figure


def _map(axes: Axes, grid: list[Tensor], field: Tensor, signed: bool) -> None:
    colors: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {}
    mesh = axes.pcolormesh(*grid, field.view(len(grid[1]), -1), **colors)
    axes.figure.colorbar(mesh, location="bottom")
    axes.set(ylabel="x[1]", facecolor="0.8")
    # Axes of like size probably share a unit.
    if 1 / 4 <= grid[0].std() / grid[1].std() <= 4:
        axes.set_aspect("equal")


def _grid(domain: Domain) -> tuple[Tensor, list[Tensor]]:
    """Points that vary the first two coordinates, with the others at the center."""
    center, half_width = domain.frame()
    count = 400 if domain.dim == 1 else 120
    shares = (2 * torch.arange(count, dtype=torch.float64) + 1) / count - 1
    lines = [
        middle + reach * shares for middle, reach in zip(center[:2], half_width[:2], strict=True)
    ]
    plane = torch.stack(torch.meshgrid(*lines, indexing="xy"), dim=-1).flatten(0, -2)
    return torch.cat([plane, center[2:].expand(len(plane), -1)], dim=1), lines


def simulated_paths(
    domain: Domain, paths: list[np.ndarray], times: list[np.ndarray], costs: np.ndarray
) -> Figure:
    figure, (for_paths, for_costs) = _panels(2, "Paths under the learned policy")
    if domain.dim == 2:
        x, grid = _grid(domain)
        for_paths.pcolormesh(
            *grid, ~domain.contains(x).view(len(grid[1]), -1), cmap="Greys", vmin=0, vmax=3
        )
    for index in np.unique(np.linspace(0, len(paths) - 1, 20).astype(int)):
        line = (times[index], paths[index][:, 0]) if domain.dim == 1 else paths[index][:, :2].T
        for_paths.plot(*line, linewidth=0.7, marker="o", markersize=4, markevery=[0, -1])
    for_paths.set(
        xlabel="time" if domain.dim == 1 else "x[0]", ylabel="x[0]" if domain.dim == 1 else "x[1]"
    )
    for_costs.hist(costs, bins=30, color=LEARNED)
    for_costs.set(xlabel="discounted cost or reward", ylabel="paths")
    return figure

"""Curves along one axis, or maps over two."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, ListedColormap
from matplotlib.figure import Figure
from torch import Tensor

from hjb_lightning.plots.panels import EXACT, LEARNED, literal, panels_for

Axis = tuple[str, float, float]  # its label and its ends


class Field(NamedTuple):
    title: str
    values: Tensor  # a row for each curve or each row of a map; NaN outside the domain
    kind: str  # value, control, signed or flag
    exact: Tensor | None = None
    levels: tuple[str, ...] = ("go on", "stop")  # the names of a flag's values


class Tracks(NamedTuple):
    lines: list[Any]  # each (2, steps)
    periods: list[float]  # of the two coordinates, or 0
    behind: Tensor | None = None  # a map
    labels: tuple[str, str] | None = None  # if they are not the picture's axes


def slices(
    panels: list[Field | Tracks], along: list[Axis], curves: list[str], title: str
) -> Figure:
    figure, every = panels_for(len(panels), title, fitted=True)
    for axes, panel in zip(every, panels, strict=True):
        if isinstance(panel, Tracks):
            _tracks(axes, panel, along)
            continue
        axes.set_title(literal(panel.title))
        if len(along) == 1:
            _curves(axes, panel, along[0], curves)
        else:
            _map(axes, panel, along)
    return figure


def _curves(axes: Axes, field: Field, along: Axis, names: list[str]) -> None:
    label, low, high = along
    x = np.linspace(low, high, 2 * field.values.shape[1] + 1)[1::2]
    for name, values in zip(names, field.values, strict=True):
        axes.plot(x, values, label=literal(name) or "learned")
    if field.exact is not None:
        color = EXACT if len(names) == 1 else "black"
        axes.plot(x, field.exact.T, "--", color=color)[0].set_label("exact")
    if len(axes.lines) > 1:
        axes.legend()
    if field.kind == "flag":
        axes.set_yticks(range(len(field.levels)), field.levels)
        axes.update_datalim([(low, 1.0)])
    if field.kind != "value":  # a constant control should look constant
        axes.update_datalim([(low, 0.0)])
        axes.autoscale_view()
    if field.values.isnan().any():  # or the axis would shrink to where there is a curve
        axes.set_xlim(low, high)
    axes.set(xlabel=literal(label))
    axes.grid(alpha=0.3)


def _map(axes: Axes, field: Field, along: list[Axis]) -> None:
    values, colors = field.values.numpy(), dict[str, Any]()
    if field.kind == "flag":
        palette = ["white", LEARNED, *(f"C{number}" for number in range(1, len(field.levels) - 1))]
        colors = {"cmap": ListedColormap(palette), "vmin": -0.5, "vmax": len(palette) - 0.5}
    elif field.kind == "signed" or (
        field.kind == "control" and np.nanmin(values) < 0 < np.nanmax(values)
    ):
        colors = {"cmap": "RdBu_r", "norm": CenteredNorm()}
    bar = axes.figure.colorbar(_shade(axes, values, along, **colors), location="bottom")
    if field.kind == "flag":
        bar.set_ticks(range(len(field.levels)), labels=field.levels)
    else:
        bar.ax.ticklabel_format(scilimits=(-3, 4))
        bar.ax.locator_params(nbins=5)


def _shade(axes: Axes, values: np.ndarray, along: list[Axis], **colors: Any) -> Any:
    (across, left, right), (up, bottom, top) = along
    axes.set(xlabel=literal(across), ylabel=literal(up), facecolor="0.8")
    # A shape with a rim is worth showing undistorted, and its axes probably share a unit.
    shaped = np.isnan(values).any() and 1 / 4 <= (right - left) / (top - bottom) <= 4
    return axes.imshow(
        values,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="equal" if shaped else "auto",
        interpolation="nearest",
        **colors,
    )


def _tracks(axes: Axes, tracks: Tracks, along: list[Axis]) -> None:
    axes.set_title("Sample paths")
    if tracks.behind is not None:
        _shade(axes, 0 * tracks.behind.numpy(), along, cmap="Greys", vmin=0, vmax=1)
        axes.autoscale(False)
    if tracks.labels:
        axes.set(xlabel=literal(tracks.labels[0]), ylabel=literal(tracks.labels[1]))
    halves = np.array([period / 2 or np.inf for period in tracks.periods])[:, None]
    for line in map(np.array, tracks.lines):
        wraps = np.flatnonzero((np.abs(np.diff(line)) > halves).any(0))
        axes.plot(
            *np.insert(line, wraps + 1, np.nan, axis=1),
            "o-",
            linewidth=0.7,
            markersize=4,
            markevery=[0],
        )

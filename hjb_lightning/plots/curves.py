"""Errors against iterations."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hjb_lightning.plots.panels import panels_for

History = Mapping[str, Sequence[tuple[int, float]]]
ERRORS = ("value_error", "gradient_error", "control_error", "residual", "boundary_error")


def error_curves(history: History) -> Figure:
    figure, (axes,) = panels_for(1, "Errors on the validation points")
    draw_errors(history, ERRORS, axes)
    return figure


def draw_errors(history: History, names: Sequence[str], axes: Axes) -> None:
    for name in names:
        if rows := history.get(f"val/{name}"):
            style = "--" if name in ("residual", "boundary_error") else "-"
            axes.plot(*zip(*rows, strict=True), style, marker=".", label=name.replace("_", " "))
    axes.set(xlabel="iteration", ylabel="relative error", yscale="log")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend()

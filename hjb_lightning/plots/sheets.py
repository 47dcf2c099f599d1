"""The same picture of several runs, side by side."""

from collections.abc import Callable, Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hjb_lightning.plots.panels import Shown


def sheet(drawings: Mapping[str, Callable[[Axes], None]], columns: int, one_scale: bool) -> Figure:
    """Only the outer panels keep their labels, and the first its legend."""
    rows = -(-len(drawings) // columns)
    figure = Shown(figsize=(3.4 * columns, 2.3 * rows + 0.4), layout="constrained")
    for index, (title, draw) in enumerate(drawings.items()):
        first = figure.axes[0] if one_scale and index else None
        draw(axes := figure.add_subplot(rows, columns, index + 1, sharey=first))
        axes.set_title(title, fontsize="medium")
        if index % columns:
            axes.set_ylabel("")
        if index < len(drawings) - columns:
            axes.set_xlabel("")
        if index and (legend := axes.get_legend()):
            legend.remove()
    return figure

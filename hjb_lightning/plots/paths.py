"""Simulated paths and their costs."""

import numpy as np
from matplotlib.figure import Figure

from hjb_lightning.plots.panels import LEARNED, grid_of, literal, panels_for
from hjb_lightning.sets import Domain


def simulated_paths(
    domain: Domain,
    names: list[str],
    paths: list[np.ndarray],
    times: list[np.ndarray],
    costs: np.ndarray,
) -> Figure:
    figure, (for_paths, for_costs) = panels_for(2, "Paths under the learned policy")
    if domain.dim == 2:
        x, grid = grid_of(domain)
        for_paths.pcolormesh(
            *grid, ~domain.contains(x).view(len(grid[1]), -1), cmap="Greys", vmin=0, vmax=3
        )
    for index in np.unique(np.linspace(0, len(paths) - 1, 20).astype(int)):
        line = (times[index], paths[index][:, 0]) if domain.dim == 1 else paths[index][:, :2].T
        for_paths.plot(*line, linewidth=0.7, marker="o", markersize=4, markevery=[0, -1])
    across, up = ["time", *names] if domain.dim == 1 else names[:2]
    for_paths.set(xlabel=literal(across), ylabel=literal(up))
    for_costs.hist(costs, bins=30, color=LEARNED)
    for_costs.set(xlabel="discounted cost or reward", ylabel="paths")
    return figure

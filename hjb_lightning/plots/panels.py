"""The layout and colors that all pictures share."""

from io import BytesIO

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from hjb_lightning.sets import Domain

LEARNED, EXACT = "tab:blue", "tab:orange"


class Shown(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


def literal(text: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def panels_for(count: int, title: str, fitted: bool = False) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else (count + 1) // 2
    rows = -(-count // columns)
    width = max(6, 4.6 * columns)
    figure = Shown(figsize=(width, 3.7 * rows))
    if fitted:  # for color bars and panel titles; it triples the time to draw
        figure.set_layout_engine("constrained")
    else:
        figure.subplots_adjust(1 / width, 0.14, 1 - 0.2 / width, 0.87, wspace=0.3)
    figure.suptitle(literal(title))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def grid_of(domain: Domain) -> tuple[Tensor, list[Tensor]]:
    """Points that vary the first two coordinates, with the others at the center."""
    center, half_width = domain.frame()
    count = 400 if domain.dim == 1 else 120
    shares = (2 * torch.arange(count, dtype=torch.float64) + 1) / count - 1
    lines = [
        middle + reach * shares for middle, reach in zip(center[:2], half_width[:2], strict=True)
    ]
    plane = torch.stack(torch.meshgrid(*lines, indexing="xy"), dim=-1).flatten(0, -2)
    return torch.cat([plane, center[2:].expand(len(plane), -1)], dim=1), lines

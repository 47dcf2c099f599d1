"""Controls that keep in step with a state on a whole line, as under exponential utility.

Let the state move by s and the controls by s·k. If drift and noise stay as they are, and the cost
gains a factor exp(p·s), so does V. With the controls counted from x·k the cost shows that growth,
and an `Envelope` holds it.
"""

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.statement import ends_of
from hjb_lightning.sets import Box
from hjb_lightning.sets.domain import corners
from hjb_lightning.sets.extent import is_free

ALIKE = 1e-3  # the relative difference that float32's rounding may leave in a difference


@torch.no_grad()
def shifts_of(equation: Equation, x: Tensor, u: Tensor, known: Tensor | None = None) -> Tensor:
    """A row k for each axis, or nothing if none has one. Stored weights keep the `known` ones."""
    none, controls, statement = torch.zeros(0, 0), equation.controls, equation.statement
    boxed = equation.controlled and isinstance(equation.problem.controls, Box)
    if not boxed or statement.opposing:
        return none
    free = is_free(controls, u[0])
    if known is not None:
        fits = known.shape == (x.shape[1], len(free)) and not known[:, ~free].any()
        return known if fits else none
    if not free.any() or equation.extras.horizon or statement.region is None:
        return none
    found = torch.zeros(x.shape[1], len(free), dtype=torch.float64)
    low, high = ends_of(statement.region)
    for axis in corners(equation.stated_domain).isinf().all(0).nonzero()[:, 0].tolist():
        step = max(high[axis] - low[axis], high[axis].abs()).item() or 1.0
        found[axis] = _offsetting(equation, x, u, step * torch.eye(x.shape[1])[axis], free) / step
    return found.float().double() if found.any() else none  # the same in either precision


def _offsetting(equation: Equation, x: Tensor, u: Tensor, step: Tensor, free: Tensor) -> Tensor:
    """The change of the free controls that offsets this step, if the cost then gains a factor."""
    x, u, step, none = x[:8], u[:8], step.to(x), torch.zeros_like(u[0])

    def motion(x: Tensor, u: Tensor) -> Tensor:
        both = equation.drift(x, u), equation.diffusion(x, u)
        return torch.cat([part.flatten() for part in both]).double().nan_to_num(0.0, 0.0, 0.0)

    here = motion(x, u)
    if not (wanted := here - motion(x + step, u)).any():
        return none
    moves = torch.eye(len(free)).to(u)[free]
    effects = torch.stack([motion(x, u + move) - here for move in moves], dim=1)
    parts = torch.linalg.lstsq(effects, wanted, driver="gelsd").solution
    change = (parts * (parts.abs() * effects.norm(dim=0) > ALIKE * wanted.norm())).to(u) @ moves
    if (motion(x + 2 * step, u + 2 * change) - here).norm() > ALIKE * wanted.norm():
        return none
    costs = torch.stack([equation.running_cost(x + n * step, u + n * change) for n in range(3)])
    rises = (costs[1:] / costs[:-1]).log()
    return change * ((rises / rises.mean() - 1).abs() < ALIKE).all()

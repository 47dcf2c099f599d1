"""Each control's marginal cost, which the actor learns in place of the control itself.

If f = c(u) + … and b = g(u)·a(x) + …, the best u solves ψ(u) = -a·∇V with ψ = c'/g'. So ψ(u) is
linear in ∇V whatever c and g are, while u is so only for a quadratic cost.
"""

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.hamiltonian import with_fixed_reading
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets.extent import extremes, is_separable

KNOTS, POINTS = 1024, 4  # an even count has no knot at the center, where a slope may be NaN
REACH = 30.0  # times the control's usual size
CORE = 0.03  # of that size: the knots are even within it, and their gaps grow beyond
ALIKE = 1e-3  # the relative difference within which two tables of ψ count as one


def marginal_costs(equation: Equation, scales: Scales, x: Tensor, generator: Generator) -> Tensor:
    """A table of ψ and one of u, (2, d_u, knots), both rising and in units of the actor's output.

    ψ is u itself on an axis where it falls, levels off or is singular, or has another shape at each
    x or beside other controls. If it is so on all, the result is empty. It is also empty unless the
    controls are a box that leaves the noise alone.
    """
    controls, none = equation.controls, torch.zeros(2, 0, 0, dtype=torch.float64)
    if not (equation.controlled and is_separable(controls)) or scales.controlled_diffusion:
        return none
    if equation.states == 1:  # on a line, the actor's ladder holds any u
        return none
    center, size, scale = scales.control_center, scales.control_size, scales.control_scale
    high, low = extremes(controls, center.to(x)).diagonal(dim1=1, dim2=2).double()
    ends = (((torch.stack([low, high]) - center) / size).clamp(-REACH, REACH) / CORE).asinh()
    moves = (
        CORE * size * ends[0].lerp(ends[1], torch.linspace(0, 1, KNOTS).to(ends)[:, None]).sinh()
    )
    # Each axis has its knots in an order of its own, so that a coupling of two shows as noise.
    order = torch.rand(POINTS, *moves.shape, generator=generator).argsort(1)
    u = controls.project((center + moves).expand_as(order).gather(1, order).flatten(0, 1).to(x))
    slope = (torch.randn(x.shape[1], generator=generator) / scales.length).to(x)
    ratios = cost_over_effect(equation, x[:POINTS].repeat_interleave(KNOTS, 0), u, slope)
    ratios = ratios.double().view(order.shape).gather(1, order.argsort(1))

    # At each point, ψ is scaled to agree with u at the usual size below and above the center.
    plain = moves / scale
    below, above = ((moves - side * size).abs().argmin(0, keepdim=True) for side in (-1, 1))
    first, last = (ratios.take_along_dim(row[None], 1) for row in (below, above))
    tables = plain.gather(0, below).lerp(plain.gather(0, above), (ratios - first) / (last - first))

    def alike(one: Tensor, other: Tensor) -> Tensor:
        return ((one - other).abs() <= ALIKE * (other.abs() + size / scale)).all(-2)

    table = tables[0]
    slopes = table.diff(dim=0) / plain.diff(dim=0)
    bent = alike(tables, table).all(0) & (slopes > 0).all(0) & ~alike(table, plain)
    bent &= (slopes[[0, -1]] > 1 / REACH).all(0)  # where ψ levels off, an error throws u far
    bent &= scales.control_softness == 0  # a singular edge has a map of its own
    # An axis whose two bounds are equal has no knots that rise.
    plain = plain.where(high > low, torch.arange(KNOTS)[:, None])
    return torch.stack([table.where(bent, plain), plain]).mT.contiguous() if bent.any() else none


def cost_over_effect(equation: Equation, x: Tensor, u: Tensor, slope: Tensor) -> Tensor:
    """∂f/∂u over slope·∂b/∂u, (batch, d_u). At each x it is linear in ψ(u)."""
    fixed = with_fixed_reading(equation, x)
    with torch.enable_grad():
        u = u.detach().requires_grad_()
        cost, effect = (
            torch.autograd.grad(part.sum() + 0 * u.sum(), u)[0]
            for part in (fixed.running_cost(x, u), fixed.drift(x, u) * slope)
        )
    return cost / effect

"""The Cole-Hopf transformation: a sweep solves for N = log |V|.

Expected power or exponential utility, a risk-sensitive cost and a bond's price are means of
exponentials. They span many decades, while N is often a quadratic in the state.
"""

import torch
from torch import Tensor

from hjb_lightning.networks.envelope import by_column
from hjb_lightning.networks.exponential import ExponentialValue
from hjb_lightning.networks.reads import Reads
from hjb_lightning.problem.equation import Equation, noise
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Reflect
from hjb_lightning.problem.window import sample_walls
from hjb_lightning.sets.extent import is_free, typical_controls
from hjb_lightning.solvers.least_squares.stencils import Stencil

POINTS = 256
SOON = 1e-4  # of the horizon
ROUNDING = 1e-5  # of a logarithm, even if the user's cost is in float32


def exponential_sign(equation: Equation, scales: Scales) -> float:
    """V's sign if all that is paid is a terminal cost ± exp(a quadratic), or exits like it; else 0.

    A running cost of that sign does harm, since N has a very thin layer where it dwarfs g. But one
    that is exponential in a free control, as the utility of consumption is, keeps in step with V.
    """
    statement, space = equation.statement, equation.space
    if equation.interventions or statement.events or equation.obstacle or equation.recursive:
        return 0.0
    if len(scales.dates) or len(scales.spots):  # which the points below could miss
        return 0.0
    equation, generator = equation.to(torch.float64), torch.Generator().manual_seed(0)
    charges = equation.is_written("boundary_cost") or equation.has(Reflect)
    if charges and not _continues_terminal_cost(equation, sample_walls(space, POINTS, generator)):
        return 0.0
    one, other = space.sample(2 * POINTS, generator).chunk(2)
    other[:, equation.states :] = one[:, equation.states :]  # it is a quadratic in the states alone
    x = space.project(torch.cat([one.lerp(other, share / 3) for share in range(4)]))
    u = typical_controls(equation.controls, len(x), x.dtype, generator, 4 * scales.control_size)
    u = torch.cat([u[:POINTS].lerp(u[-POINTS:], share / 3) for share in range(4)])
    g = equation.terminal_cost(equation.at_time(x, equation.extras.horizon or 0.0)).view(4, -1)
    sign, f = g[0, 0].sign(), equation.running_cost(x, u)
    quadratic = ((sign * g).log().diff(n=3, dim=0).abs() < ROUNDING).all()
    if is_free(equation.controls, u[0]).all() and (f != equation.running_cost(x, u.flip(0))).any():
        f = f * ~((sign * f.view(4, -1)).log().diff(n=2, dim=0).abs() < ROUNDING).all()
    every = [term.moves(equation, x)(u) for term in equation.terms]
    paid = [
        f,
        *(one.costs for one in every),
        *(one.ends for one in every),
    ]
    return sign.item() if quadratic and not any(map(torch.any, paid)) else 0.0


def _continues_terminal_cost(equation: Equation, walls: Tensor) -> bool:
    """Whether what is paid at each point of the walls has its sign, and tends to it in time."""
    if not len(walls := walls[~equation.is_over(walls)]):
        return True
    last = equation.at_time(walls, (1 - SOON) * (equation.extras.horizon or 0.0))
    ratios = torch.stack([equation.exit_cost(x) for x in (walls, last)]) / equation.terminal_cost(
        last
    )
    return bool((ratios[0] > 0).all() and (ratios[1].log().abs() < SOON**0.5).all())


def for_exponent(own: Stencil, reads: Reads, value: ExponentialValue) -> Stencil:
    """The rows 𝓛V - γV + f over V, as rows for N, linearised about the present N₀.

    They are 𝓛N + ½ |σᵀ∇N|² - γ + f/V + Σ λ (exp(N(y) - N) - 1), where jumps lead to the points y
    of `reads`. The errors of both are those of the function 0.
    """
    exponent, diffusion = value.exponent(own.x), own.diffusion
    tilt = by_column(value.exponent_gradient(own.x), diffusion)
    source = own.errors / value.value_for(exponent)
    constant = source * (1 + exponent) - tilt.square().sum(-1) / 2 - own.decay
    rises = value.exponent(reads.points) - exponent[reads.owners]
    rates = reads.weights * rises.exp()
    constant = constant.index_add(0, reads.owners, rates * (1 - rises))
    drift = own.drift + noise(diffusion, tilt)
    decay = source.index_add(0, reads.owners, rates)
    return own._replace(errors=value.scale * constant, drift=drift, decay=decay)

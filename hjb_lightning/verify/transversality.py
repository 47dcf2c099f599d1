"""A solution of the equation is a cost only if E[e^(-∫γ) |V(X)|] fades along the paths.

With a negative discount, or a price that outgrows its discount, it may not. The equation then
still has a smooth solution, which means nothing: the cost is infinite.
"""

import math

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.envelope import Envelope
from hjb_lightning.problem.coefficients import ProblemError
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import sample_typical
from hjb_lightning.simulate.leaps import Decide
from hjb_lightning.simulate.rollout import rollout
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.simulate.starts import loosened
from hjb_lightning.simulate.step_rules import ScaledStep
from hjb_lightning.simulate.stepper import Policy

PARTICLES, LEGS, LEG, STEP = 1024, 40, 12, 0.02  # ten times the time to cross the domain
FIRST_COUNTED = 10  # leg; until then the particles remember their starts
STEP_BIAS = 0.02  # of the rate at which paths end


@torch.no_grad()
def growth_of_costs(
    equation: Equation,
    scales: Scales,
    policy: Policy,
    ends: Policy | None = None,
    decide: Decide | None = None,
) -> tuple[float, float]:
    """Bounds on the growth of that mean's logarithm in a leg. `ends` says where else a path ends.

    Rare paths dominate the mean, so after each leg the particles are redrawn by their weights, as
    in Fleming and Viot's scheme. |V| is taken to grow as the costs do, like the envelope h. Its
    growth is measured by 𝓛h / h, which has no noise if h is a power.
    """
    generator, size = Generator().manual_seed(0), Envelope(_sure_growth(scales), scales.center)
    x = loosened(equation.space, sample_typical(equation.space, PARTICLES, generator), generator)
    x, scheme = x.to(equation.dtype), Scheme(PARTICLES, LEG, step_rule=ScaledStep(STEP))
    found = []
    for _ in range(LEGS):
        draw = scheme.draw_from(x, scales.noise_dim, generator).to(x.dtype, x.device)
        leg = rollout(equation, scales, policy, scheme, draw, ends=ends, decide=decide)
        kept = leg.end_discount * ~leg.exited
        if not (weights := (kept * size(leg.end) / size(x)).nan_to_num(0.0, 0.0)).any():
            return -math.inf, -math.inf
        rates = (leg.drift * size.slopes(leg.x)).sum(-1)
        rates = rates + size.along(leg.x, leg.diffusion)[1].sum(-1) / 2
        gained = leg.total(rates * leg.duration)
        if leaps := leg.leaps:
            ratios = size(leaps.end) / size(leaps.start)
            gained = gained.index_add(0, leaps.slot % len(x), ratios.log())
        growth = (kept * gained.exp()).mean().log()
        found.append([growth.item(), leg.exited.double().mean().item()])
        x = leg.end[torch.multinomial(weights, PARTICLES, replacement=True, generator=generator)]
    growths, ended = torch.tensor(found[FIRST_COUNTED:]).T
    margin = (3 * growths.std() / len(growths) ** 0.5 + STEP_BIAS * ended.mean()).item()
    return growths.mean().item() - margin, growths.mean().item() + margin


def _sure_growth(scales: Scales) -> Tensor:
    """The costs' powers. A sum of prices only bounds the costs above, and so proves nothing."""
    return scales.growth * (not scales.summed)


def require_finite_cost(equation: Equation, scales: Scales) -> None:
    """Before training, where there is no choice that could change the answer."""
    chooses = equation.controlled or equation.obstacle or equation.interventions
    if chooses or equation.recursive or scales.timed or scales.average:
        return
    equation, idle = equation.to(torch.float64), scales.control_center
    x = sample_typical(equation.space, PARTICLES, Generator().manual_seed(0))
    if not _sure_growth(scales).any() and equation.lowest_discount(x, idle.expand(len(x), -1)) >= 0:
        return
    # Costs that neither grow nor fade, up to rounding, add up for ever too.
    if growth_of_costs(equation, scales, lambda x: idle.expand(len(x), -1))[0] > -1e-7:
        raise ProblemError(
            "V is infinite: along the paths, costs grow as fast as the discount and the exits "
            "take them away, or faster. Raise the discount, or give a horizon."
        )

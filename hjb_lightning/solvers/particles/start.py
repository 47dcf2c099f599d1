"""Which problems are regulators, their scales, and the first V."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.deep import DeepNetwork
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.rest import Rest, ends_only_at_rest
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import sample_wanted
from hjb_lightning.solvers.particles.tuning import TUNING


def _offsets(equation: Equation, rest: Rest) -> Tensor:
    """Of points of the region, from the point of rest."""
    x = sample_wanted(equation.space, 512, Generator().manual_seed(0))
    return x[:, : equation.states] - rest.x


def is_regulator(equation: Equation, scales: Scales, rest: Rest) -> bool:
    """Whether the paths run in to the rest, and so fill only a thin part of any window."""
    horizon, length = equation.extras.horizon, scales.length[: equation.states]
    if ends_only_at_rest(equation):
        return True
    # A window is easy to fill in one state, and in two unless the plant outruns the discount.
    unstable = not horizon and 2 * rest.growth > (equation.fixed_discount or 0.0)
    if equation.states < (2 if unstable else 3) or not equation.controlled:
        return False
    offsets = _offsets(equation, rest)
    if (offsets.amin(0) * offsets.amax(0) > 0).any():  # a barrier may lie on the way there
        return False
    region = (offsets / length).square().sum(-1).mean()
    quiet = (rest.spread.diagonal() / length**2).sum() < TUNING.quiet * region
    if not (quiet and horizon):
        return bool(quiet)
    return horizon * rest.decay > TUNING.long_horizon and _ends_there(equation, rest)


def _ends_there(equation: Equation, rest: Rest) -> bool:
    """Whether the terminal cost is least at the rest. Otherwise the paths leave it again."""
    x = equation.space.sample(512, Generator().manual_seed(0))
    x[0, : equation.states] = rest.x
    x[1:256, : equation.states] = x[1:256, : equation.states].lerp(rest.x, 0.8)
    ends = equation.at_time(x.to(equation.dtype), equation.extras.horizon or 0.0)
    costs = equation.terminal_cost(ends)
    return bool(costs[0] <= costs.min() + 1e-6 * (costs.max() - costs.min()))


def about_rest(equation: Equation, scales: Scales, rest: Rest) -> Scales:
    """With the point of rest, and V's level and size as the linear-quadratic problem has them."""
    offsets, discount = _offsets(equation, rest), equation.fixed_discount or 0.0
    values = offsets @ rest.slope + (offsets @ rest.form * offsets).sum(-1)
    size = values.square().mean().sqrt() + (rest.form * rest.spread).sum().abs()
    life = 1 / discount if discount else 0.0
    if horizon := equation.extras.horizon:
        life = -math.expm1(-discount * horizon) / discount if discount else horizon
    return replace(
        scales,
        center=torch.cat([rest.x, scales.center[equation.states :]]),
        value_offset=(rest.cost + rest.noise_cost) * life,
        value_scale=size.item() or scales.value_scale,
        rate=min(scales.rate, rest.rate / 2) if rest.stiff.any() else scales.rate,
        stiff=rest.stiff if rest.stiff.any() else scales.stiff,
        decay=rest.decay,
        rest=rest.x,
        rest_form=torch.cat([rest.form, rest.slope[None]]),
    )


def quadratic_value(scales: Scales, x: Tensor) -> Tensor:
    """The linear-quadratic problem's V."""
    offsets, form = x[:, : len(scales.rest)] - scales.rest, scales.rest_form
    return scales.value_offset + offsets @ form[-1] + (offsets @ form[:-1] * offsets).sum(-1)


def start_from_riccati(
    value: ValueNetwork, equation: Equation, scales: Scales, generator: Generator
) -> None:
    """V is `quadratic_value`, less the cost of resting for the time that has passed."""
    network, features, states = value.network, value.features, len(scales.rest)
    assert isinstance(network, DeepNetwork)
    length, discount = features.length[:states], equation.fixed_discount or 0.0
    form, slope = (scales.rest_form * length / value.scale).split(states)
    network.start_as(length[:, None] * form, slope[0], generator)
    network.rates[-1] = discount
    if horizon := equation.extras.horizon:
        unit, middle = features.length[states], features.center[states]
        rates = [*(times * scales.decay for times in TUNING.fadings), discount]
        network.rates.copy_(unit * torch.tensor(rates).clamp(min=1e-6 / horizon))
        network.end.copy_((horizon - middle) / unit)
        network.level.data[0] = value.offset / value.scale / network.life(-middle / unit)[0]
        network.level.data[1] = -value.offset / value.scale

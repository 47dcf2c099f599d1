"""Fresh networks for a recipe."""

from dataclasses import replace

import torch
from torch import Generator

from hjb_lightning.networks.architectures import Deep
from hjb_lightning.networks.bundle import Blueprint, Networks
from hjb_lightning.networks.features import Features
from hjb_lightning.networks.wide import WideNetwork
from hjb_lightning.problem.dates import find_dates
from hjb_lightning.problem.enrichments import gathered
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Reflect
from hjb_lightning.problem.window import sample_walls
from hjb_lightning.simulate.batches import seeded
from hjb_lightning.simulate.starts import Mixed
from hjb_lightning.solvers.particles.start import start_from_riccati
from hjb_lightning.solvers.recipe import marches, wall_layer
from hjb_lightning.solvers.roles import ActorRecipe, CriticRecipe
from hjb_lightning.solvers.settings import Critic
from hjb_lightning.solvers.sweeps.logarithm import exponential_sign
from hjb_lightning.solvers.sweeps.pieces import find_pieces


def blueprint_of(critic: CriticRecipe, actor: ActorRecipe) -> Blueprint:
    return Blueprint(critic.network, actor.network, actor.head, critic.gradient_network)


def for_sweeps(equation: Equation, scales: Scales, critic: Critic) -> Scales:
    """If the run goes by sweeps: with every date, and the payoff's pieces or V's logarithm.

    No kinks stay among the ridges, since a sweep's own units resolve those. A pool replaces all.
    """
    if not marches(equation, critic, pooled=True):
        return scales
    pieces = find_pieces(equation, scales)
    if not marches(equation, critic, len(pieces) > 0):
        return scales
    kinks = scales.ridges[:, 1::2].flatten(1).any(-1)
    ridges = scales.ridges[:0] if len(pieces) else scales.ridges[~kinks]
    scales = replace(scales, ridges=ridges, dates=find_dates(equation, scales), pieces=pieces)
    return replace(scales, exponential=exponential_sign(equation, scales))


def features_for(
    equation: Equation, probed: Scales, scales: Scales, wide: bool, reads_walls: bool = True
) -> Features:
    reads_walls &= not len(scales.rest)  # a regulator's network reads the time in its own way
    layer = wall_layer(equation, probed, wide) if reads_walls else None
    features = Features.of(equation.space, scales, layer, wide)
    if layer and wide and features.walls and equation.has_side(Reflect):
        _widen_reflecting_layers(features, equation, probed, layer)
    return features


def _widen_reflecting_layers(
    features: Features, equation: Equation, probed: Scales, thin: float
) -> None:
    """Other walls may need a thin layer. In one, V could bend unseen to meet a reflecting rule."""
    x = sample_walls(equation.space, 1024, seeded(0))
    reflects, on = equation.to(torch.float64).sides(x).reflects, features.walls_at(x)
    only = on.any(0) & (reflects[:, None] | ~on).all(0)
    features.layer[only & (features.layer == thin)] = wall_layer(equation, probed, False)


def fresh_networks(
    blueprint: Blueprint, equation: Equation, probed: Scales, scales: Scales, generator: Generator
) -> Networks:
    space, wide = equation.space, blueprint.least_squares
    features = features_for(equation, probed, scales, wide, blueprint.reads_walls)
    networks = Networks(blueprint, features, scales, equation.stated_controls, generator)
    networks.to(equation.dtype)
    x = gathered(space, scales, Mixed().sample(space, 2000, generator), generator)
    networks.spread_over(x.to(equation.dtype), generator)
    if equation.reading and isinstance(layer := networks.value.network, WideNetwork):
        # V = 0 may be no place to start, as for recursive utility.
        value, some = networks.value, x[:64].to(equation.dtype)
        level = ((equation.reading(some)[0] - value.offset) / value.size(some)).median()
        layer.linear.data[layer.dim] = level / value.scale
    if scales.average:
        first = scales.constant_cost / scales.value_scale / scales.rate
        networks.value.network.get_parameter("average").data.fill_(first)
    if isinstance(blueprint.critic, Deep):
        start_from_riccati(networks.value, equation, scales, generator)
    return networks

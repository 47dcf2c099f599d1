"""A problem with parameters is a family, whose members may differ in size by many decades."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.extras import values_at
from hjb_lightning.problem.growth import ALIKE
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets.extent import is_free, is_separable

PLACE = 0.7  # of the members that are measured. At an end, a parameter of 0 may make V vanish
UNLIKE = math.log(10)  # between the sizes of two members that cannot share one


def sized_by_members(
    equation: Equation, whole: Scales, measure: Callable[[Tensor], Scales]
) -> Scales:
    """The middle member's sizes and how the others' differ; or the `whole` family's, if they serve.

    `measure` gives the scales for some values of the parameters. Along each one, three members
    give a line for the logarithm of each size, and a parabola for each power. See `Members`.
    """
    places = PLACE * torch.eye(len(whole.spans), dtype=torch.float64)
    places = torch.cat([0 * places[:1], places, -places])
    members = [measure(values) for values in values_at(whole.spans, places)]
    if len({one.value_offset for one in members}) > 1:  # then V's level is a part of its size
        members = [
            replace(one, value_offset=0.0, value_scale=one.value_scale + abs(one.value_offset))
            for one in members
        ]
    middle = members[0]
    # A control with a bound is measured from that bound, and is resolved near it at any size.
    free = is_free(equation.stated_controls, middle.control_center)
    free &= is_separable(equation.stated_controls)

    def excess(member: Scales) -> Tensor:
        value = places.new_tensor([member.value_scale / middle.value_scale]).log()
        controls = (member.control_scale / middle.control_scale).log() * free
        return torch.cat([value, (member.growth - middle.growth).flatten(), controls])

    above, below = torch.stack([excess(one) for one in members[1:]]).chunk(2)
    is_power = torch.zeros_like(above[0], dtype=torch.bool)
    is_power[1 : 1 + middle.growth.numel()] = True
    # A size is only a guess, and far too small where f happens to change sign. Two must agree.
    agreed = torch.stack([above, -below, 0 * above]).median(0).values
    rise, bend = ((above - below) / 2).where(is_power, agreed), (above + below) / 2 * is_power
    if not (2 * rise.abs() > torch.where(is_power, ALIKE, UNLIKE)).any():
        return whole
    return replace(
        middle,
        members=torch.stack([rise / PLACE, bend / PLACE**2], dim=1),
        controlled_diffusion=whole.controlled_diffusion,
        diffusion_bound=whole.diffusion_bound,
        rate=middle.rate or whole.rate,
    )

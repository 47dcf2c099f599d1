"""Places where V is singular, and the inputs that resolve them: one file for each kind."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.enrichments.corners import Corners
from hjb_lightning.problem.enrichments.enrichment import Angle, Enrichment, Quadric
from hjb_lightning.problem.enrichments.jumps import BoundaryJumps
from hjb_lightning.problem.enrichments.kinks import Kinks
from hjb_lightning.problem.enrichments.levels import Levels
from hjb_lightning.problem.enrichments.points import PointSingularities
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import Domain

# In the order of the inputs.
ENRICHMENTS = PointSingularities(), Kinks(), Levels(), BoundaryJumps(), Corners()


@torch.no_grad()
def enriched(
    equation: Equation, scales: Scales, kinds: Sequence[Enrichment] = ENRICHMENTS
) -> Scales:
    """The scales, with the places that each kind finds."""
    for kind in kinds:
        found: dict[str, Any] = {kind.field: kind.find(equation, scales)}
        scales = replace(scales, **found)
    return scales


def further_inputs(scales: Scales) -> list[Quadric | Angle]:
    return [one for kind in ENRICHMENTS for one in kind.inputs(scales)]


def gathered(domain: Domain, scales: Scales, x: Tensor, generator: Generator) -> Tensor:
    """The points, (batch, d), with some moved near each singular place."""
    for kind in reversed(ENRICHMENTS):
        x = kind.gathered(domain, scales, x, generator)
    return x

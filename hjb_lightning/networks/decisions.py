"""Where and how to intervene, as further outputs of V's own basis.

They are two scores, which are positive where one acts inside and on a wall; a score for each
intervention, the highest of which wins; and the sizes of all.
"""

import torch
from torch import Tensor

from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import Domain

INSIDE, ON_WALL, KINDS = 0, 1, 2  # the first columns


def outputs_for(scales: Scales) -> int:
    count = len(scales.interventions)
    return KINDS + count + int(scales.interventions.sum()) if count else 0


def is_on_wall(domain: Domain, states: Tensor, scales: Scales) -> Tensor:
    """For the user's own states, or so near that a path may start there in its place."""
    if not domain.has_walls:
        return torch.zeros_like(states[:, 0], dtype=torch.bool)
    return domain.signed_distance(states) > -1e-4 * scales.length[: domain.dim].min().to(states)


def kind_chosen(outputs: Tensor, count: int, on_wall: Tensor) -> Tensor:
    """The intervention's number, or -1, (batch,)."""
    acts = (outputs[:, INSIDE] > 0) | (on_wall & (outputs[:, ON_WALL] > 0))
    return torch.where(acts, outputs[:, KINDS : KINDS + count].argmax(-1), -1)

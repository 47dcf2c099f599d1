"""How far each kind of weight may move for the same damping: a prior on the critic's step."""

import torch
from torch import Tensor

from hjb_lightning.learning.linear_algebra import LeastSquares
from hjb_lightning.networks.wide import Family, WideNetwork
from hjb_lightning.support.waits import sent

PROBES = 2
WIDEST = 100.0  # the factor by which evidence may change a family's trust


def first_sizes(network: WideNetwork, families: Tensor, sparing: bool) -> Tensor:
    """For each weight in use, before any evidence.

    Products that outnumber the rows would fit each batch's noise, and starve the units.
    """
    # Fixed units are linear, and need damping only to ignore what they cannot represent. That is
    # nothing in one dimension, and most of V in any other.
    fixed = 0.4 * 2e4 ** (1 / network.freedom**2)
    # Places must move more freely than outputs, or units cancel each other where they stand.
    by_family = {
        Family.PLACES: 10.0,
        Family.OUTPUTS: 2.0,
        Family.BY_STATE: fixed,
        Family.BY_WALL: fixed,
        Family.PRODUCTS: (0.01 if sparing else 1.5) * fixed,
        Family.SQUARES: fixed,
        Family.LINEAR: fixed / 2,
        Family.PLACED: 1.0,
    }
    sizes = sent([by_family[family] for family in Family], network.sizes)[families]
    first = sum(part.numel() for part in network.in_use()[:2])
    sizes[first : first + network.standing] *= network.sizes[: network.standing]
    return sizes


def revised(
    trust: Tensor, system: LeastSquares, step: Tensor, families: Tensor, seed: int
) -> Tensor:
    """Trust a family more if the step used it more than chance would: MacKay's evidence rule.

    Chance is the step for errors that come from random weights and noise. The learning units keep
    a trust of 1, since the damping already follows them.
    """
    generator, ranks = torch.Generator().manual_seed(seed), system.ranks
    weights = sent(torch.randn(PROBES, len(step), generator=generator), step)
    noise = sent(torch.randn(ranks.count, PROBES, len(system.jacobian), generator=generator), step)
    by_chance = torch.stack(
        [
            system.step(system.change(row) + system.ridge**0.5 * shake)
            for row, shake in zip(weights, noise[ranks.own], strict=True)
        ]
    )
    # Too few weights give too noisy a verdict, so some families are judged together.
    judged = torch.arange(len(Family))
    judged[Family.OUTPUTS], judged[Family.LINEAR] = Family.PLACES, Family.SQUARES
    judged = sent(judged, families)
    members = (judged[:, None] == judged[families]).to(step)
    use = (members @ step.square()) / (members @ by_chance.square().sum(0))
    surprise = (use / use[Family.PLACES]).nan_to_num(1.0).clamp(0.1, 10)
    surprise[Family.PLACED].fill_(1)
    return (trust * surprise**0.25).clamp(1 / WIDEST, WIDEST)

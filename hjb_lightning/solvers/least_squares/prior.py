"""Prior scales: how far each family of weights may move for the same damping."""

import torch
from torch import Tensor

from hjb_lightning.networks.wide import Family, WideNetwork
from hjb_lightning.solvers.least_squares.linear_algebra import LeastSquares
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.support.waits import sent


def first_scales(network: WideNetwork, families: Tensor, lean: bool) -> Tensor:
    """For each weight in use, before any evidence.

    A lean prior holds back products that outnumber the rows. They would fit each batch's noise,
    and starve the units.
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
        Family.PRODUCTS: (0.01 if lean else 1.5) * fixed,
        Family.SQUARES: fixed,
        Family.LINEAR: fixed / 2,
        Family.PLACED: 1.0,
    }
    sizes = sent([by_family[family] for family in Family], network.sizes)[families]
    first = sum(part.numel() for part in network.in_use()[:2])
    sizes[first : first + network.standing] *= network.sizes[: network.standing]
    return sizes


def revised(
    factors: Tensor, system: LeastSquares, step: Tensor, families: Tensor, seed: int
) -> Tensor:
    """Widen a family's scale if the step used it more than chance would: MacKay's evidence rule.

    Chance is the step for errors that come from random weights and noise. The learning units keep
    a factor of 1, since the damping already follows them.
    """
    generator, ranks = torch.Generator().manual_seed(seed), system.ranks
    weights = sent(torch.randn(TUNING.prior_probes, len(step), generator=generator), step)
    noise = sent(
        torch.randn(ranks.count, TUNING.prior_probes, len(system.jacobian), generator=generator),
        step,
    )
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
    return (factors * surprise**0.25).clamp(1 / TUNING.prior_range, TUNING.prior_range)

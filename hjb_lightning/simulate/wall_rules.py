"""One Euler-Maruyama step, and what happens when it meets the boundary."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import last_true


class Move(NamedTuple):
    """Where a step ends. Each field has one row for each path."""

    end: Tensor
    time_share: Tensor  # of Δt, and so of the drift
    noise_share: Tensor  # of σξ√Δt
    exited: Tensor


class ExitRule(ABC):
    @abstractmethod
    def __call__(
        self, domain: Domain, x: Tensor, push: Tensor, shock: Tensor, coin: Tensor
    ) -> Move:
        """Step from x, with push = bΔt, shock = σξ√Δt and a uniform number for each path."""


@dataclass
class LastInside(ExitRule):
    """The paper's rule: stop at the last point before the path leaves."""

    def __call__(
        self, domain: Domain, x: Tensor, push: Tensor, shock: Tensor, coin: Tensor
    ) -> Move:
        end = x + push + shock
        inside = domain.contains(end.detach())
        share = inside.to(x.dtype)
        return Move(torch.where(inside[:, None], end, x), share, share, ~inside)


@dataclass
class SegmentCrossing(ExitRule):
    """Stop where the line from the last point inside to the first outside meets the boundary."""

    def __call__(
        self, domain: Domain, x: Tensor, push: Tensor, shock: Tensor, coin: Tensor
    ) -> Move:
        share = domain.share_before_leaving(x, push + shock)
        return Move(x + share[:, None] * (push + shock), share, share, share < 1)


@dataclass
class RootCrossing(ExitRule):
    """Stop at the ρ in (0, 1] for which x + bρΔt + σξ√(ρΔt) lies on the boundary."""

    def __call__(
        self, domain: Domain, x: Tensor, push: Tensor, shock: Tensor, coin: Tensor
    ) -> Move:
        def point(root: Tensor) -> Tensor:
            return x + root[:, None].square() * push + root[:, None] * shock

        root = last_true(lambda root: domain.contains(point(root)), coin, halvings=24)
        return Move(point(root), root.square(), root, root < 1)


@dataclass
class FairWalk(ExitRule):
    """Cut ±shock at the boundary, and pick between the two with odds that keep the mean at zero.

    With shares θ₊ and θ₋ of the shock inside, Brownian motion along that line ends at θ₊ with
    probability θ₋ / (θ₊ + θ₋), after a mean time θ₊θ₋Δt. The drift then acts for that time. No
    path ever stands outside, and the mean exit time is right to O(Δt).
    """

    def __call__(
        self, domain: Domain, x: Tensor, push: Tensor, shock: Tensor, coin: Tensor
    ) -> Move:
        ahead, behind = domain.share_before_leaving(
            torch.cat([x, x]), torch.cat([shock, -shock])
        ).chunk(2)
        noise_share = torch.where(coin * (ahead + behind) < behind, ahead, -behind)
        shocked_out = noise_share.abs() < 1
        time_share = ahead * behind
        x = x + noise_share[:, None] * shock
        push = time_share[:, None] * push
        drift_share = torch.where(shocked_out, 1.0, domain.share_before_leaving(x, push))
        end = torch.where(shocked_out[:, None], x, x + drift_share[:, None] * push)
        return Move(end, time_share * drift_share, noise_share, shocked_out | (drift_share < 1))

"""Easier equations first, so that policy iteration finds the right solution.

Vanishing viscosity adds noise, and halves it as V is resolved. Otherwise a first policy may switch
the noise off, and V may settle on the wrong kinks with a small residual.

Pseudo-transient continuation takes implicit steps of ∂V/∂τ = residual from V = 0, as toward a
receding horizon. In open space, or with a negative discount, a first policy may have an infinite
cost. Its equation then has a solution that is no cost at all, and policy iteration would settle on
the wrong root, as on the unstable one of a Riccati equation.

The penalty method gives pushes a finite speed, which grows as V is resolved. Otherwise a push in
the wrong place would cut the domain in two, and the policy's V would have a kink. Impulses and
switches have a finite rate while there is viscosity, or V would ring where they are made.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.reach import reachable
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import Window, is_unbounded
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.simulate.stepper import Policy
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.support.waits import sent, surely


@dataclass
class Continuation:
    halvings: int = 0  # of the viscosity
    waited: int = 0  # iterations since the last of them
    rate: float | None = None  # 1/Δτ. It is None before the first step, and 0 for good once small
    softness: float = 1.0  # the usual speed of the state, over that of a push
    steady: bool = False  # whether V has all but stopped changing in pseudo-time, so cannot grow

    @classmethod
    def for_trained_weights(cls) -> "Continuation":
        """Neither kind, unless the old policy cannot hold the new system."""
        return cls(TUNING.halvings, rate=math.ulp(0.0), softness=1e-2)

    @property
    def is_transient(self) -> bool:
        """Whether the equation is still that of a finite step in pseudo-time."""
        return self.rate != 0

    @property
    def viscosity(self) -> float:
        """The share of the first that is left."""
        return 0.5**self.halvings if self.halvings < TUNING.halvings else 0.0

    @property
    def is_waiting(self) -> bool:
        """Whether the viscosity is being held until V is resolved."""
        return self.halvings < TUNING.halvings and self.waited > 0

    def stiffen(self, loss: float) -> None:
        """After an iteration: the penalty's own error need be no smaller than that of the rows.

        But it may be what holds them up, so in the end it falls regardless.
        """
        most = self.softness * (1 if self.viscosity or self.is_transient else TUNING.softness_fall)
        wanted = max(TUNING.softness * loss**0.5, self.softness / TUNING.stiffening)
        self.softness = min(most, wanted)

    def lower_viscosity(self, loss: float, patience: int) -> None:
        """After an iteration: halve it if V is resolved, or has had `patience` iterations."""
        self.waited, self.steady = self.waited + 1, loss < TUNING.poor**2
        if loss < TUNING.resolved**2 or self.waited >= patience:
            self.halvings, self.waited = self.halvings + 1, 0

    def with_viscosity(
        self, equation: Equation, scales: Scales, policy: Policy, x: Tensor, diffusion: Tensor
    ) -> Tensor:
        """σ at x, with noise added on each axis that has less than the present usual share.

        Only continuous states get any, and no geometric one, whose cost it could make infinite. It
        fades toward a wall that the policy's paths do not reach, since V has no condition there.
        """
        if not self.viscosity:
            return diffusion
        is_state = torch.arange(diffusion.shape[1], device=diffusion.device) < equation.states
        plain = (sent(equation.coordinates.side, diffusion) == 0) & is_state
        if whole := equation.statement.whole:
            plain[whole] = False
        share = TUNING.first_viscosity * self.viscosity * plain.to(diffusion)
        least = share * scales.rate / len(scales.length) * scales.length**2
        missing = (least - variances(diffusion)).relu().sqrt()
        if surely(~missing.any()):  # in 100d, the columns of zeros would take a gigabyte
            return diffusion
        if equation.space.has_walls:
            walls = equation.domain.snap_to_boundary(x)
            fade = (((x - walls) / scales.length).norm(dim=-1) / TUNING.fading).clamp(max=1)
            missing *= fade.where(~reachable(equation, scales, policy, walls), 1.0)[:, None]
        if diffusion.ndim == 2:
            return diffusion.hypot(missing)
        return torch.cat([diffusion, torch.diag_embed(missing)], dim=-1)

    def choose_step(
        self,
        iteration: int,
        equation: Equation,
        scales: Scales,
        value: ValueNetwork,
        paths: Paths,
        ranks: Ranks,
        misfit: float = 0.0,
    ) -> None:
        """Before an iteration: Δτ at most doubles, and stays under the time for costs to grow.

        `misfit` is the size of the rows that the last step could not remove. That moves V by as
        much in each crossing time, so Δτ also stays under its inverse.
        """
        found = None
        if self.is_transient and not equation.extras.horizon:
            found = _growth_and_discount(equation, scales, value, paths, ranks)
        if found is None:
            self.rate = 0.0
            return
        (growth, discount), fall = found, TUNING.slowest_fall
        if self.rate is None:
            self.rate = max(TUNING.first_rate * scales.rate, growth)
            return
        growth *= not self.steady
        highest = max(TUNING.highest_rate * scales.rate * fall**iteration, fall * self.rate)
        relaxed = min(misfit, 1) * scales.rate
        rate = max(self.rate / 2, min(growth, highest), min(relaxed, TUNING.tightening * self.rate))
        negligible = min(TUNING.last_rate * scales.rate, max(discount, 0) / 4 or math.inf)
        self.rate = rate if rate > negligible else 0.0


def _growth_and_discount(
    equation: Equation, scales: Scales, value: ValueNetwork, paths: Paths, ranks: Ranks
) -> tuple[float, float] | None:
    """How fast discounted costs may grow under the policy, and the mean γ. None if they cannot.

    The first is from the leading eigenvalue of a linear fit of the drift on the unbounded axes.
    """
    along = paths.x, paths.u, paths.drift, paths.diffusion
    x, u, drift, diffusion = (part[: len(paths.end)] for part in along)
    opened = torch.zeros_like(x[0], dtype=torch.bool)
    if is_unbounded(window := equation.domain):
        opened = window.opened & _may_run_off(window, x, drift, ranks)
    elif not (
        equation.interventions or _may_never_end(equation) or _appreciates(equation, x, u, ranks)
    ):
        return None
    zero, z = torch.zeros_like(x[:, 0]), (x - x.mean(0)) / scales.length * opened
    products = ranks.sum(torch.stack([z.T @ z, z.T @ (drift / scales.length * opened)]))
    # On a geometric axis the cost's own growth comes off the discount.
    rates = zero + equation.discount(x, u)
    decay = value.operator(x, drift, diffusion, rates, zero).decay
    decay = decay.mean() if equation.recursive else decay.quantile(0.05)
    found = torch.cat([ranks.mean(torch.stack([rates.mean(), decay])), products.flatten()]).cpu()
    (discount, decay), products = found[:2].tolist(), found[2:].view_as(products)
    linear_part = torch.linalg.lstsq(*products.nan_to_num(0.0, 0.0, 0.0), driver="gelsd").solution
    growth = TUNING.growth_margin * torch.linalg.eigvals(linear_part).real.max().item() - min(
        decay, 2 * decay
    )
    return growth, discount


def _may_run_off(window: Window, x: Tensor, drift: Tensor, ranks: Ranks) -> Tensor:
    """For each axis. Not so on a half-line whose furthest points are all on their way back."""
    low, high = window.edges.isfinite().to(x)
    outward = high - low  # 0 on a whole line
    furthest = x * outward >= (x * outward).quantile(0.9, dim=0)
    return ranks.sum((furthest & (drift * outward >= 0)).sum(0).to(x)) > 0


def _may_never_end(equation: Equation) -> bool:
    """Whether a policy could hold its paths at a wall that is no exit, with no discount."""
    walled = equation.controlled and not equation.statement.only_exits
    return walled and equation.may_drift_off


def _appreciates(equation: Equation, x: Tensor, u: Tensor, ranks: Ranks) -> bool:
    """Whether the discount is negative at any rank's points."""
    if equation.fixed_discount is not None:
        return equation.fixed_discount < 0
    return bool(ranks.sum(equation.lowest_discount(x, u).clamp(max=0)) < 0)

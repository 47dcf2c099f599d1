"""The critic's damped Gauss-Newton step."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.networks.wide import Family, Operator, WideNetwork
from hjb_lightning.solvers.least_squares import prior
from hjb_lightning.solvers.least_squares.linear_algebra import LeastSquares
from hjb_lightning.solvers.least_squares.system import ResidualSystem
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.support.waits import Reader, sent


class LevenbergMarquardt(torch.optim.Optimizer):
    """The damping follows how well the linear model predicted the last step's gain."""

    def __init__(
        self, network: WideNetwork, goal: float, reader: Reader, sparse: bool = False
    ) -> None:
        state = {"damping": 1e-4, "diagonal": 0.0, "fitted": math.inf, "steps": 0}
        state["fresh"] = math.inf  # the last batch's loss before its step; "fitted" is that after
        state["misfit"] = 0.0  # the size of the rows that the last full step left
        super().__init__(network.parameters(), state | {"prior": [1.0] * len(Family)})
        self.network, self.careful, self.reader = network, goal < TUNING.gram_floor, reader
        self.sparse = sparse  # whether some places have so few rows that sharp units fit each

    def state_dict(self) -> dict[str, Any]:
        self.reader.now()
        return super().state_dict()

    def _freezes_products(self, lean: bool) -> bool:
        """They are most of the weights, and where V has inputs for its kinks seldom needed."""
        return lean and self.network.ridges > 0

    def moving_weights(self, lean: bool) -> int:
        products = len(self.network.quadratic) - self.network.dim
        in_use = sum(part.numel() for part in self.network.in_use())
        return in_use - self._freezes_products(lean) * products

    @torch.no_grad()
    def step(  # type: ignore[override]
        self,
        closure: Any = None,
        *,
        rows: ResidualSystem,
        ranks: Ranks,
        length: float,
        lean: bool,
        transient: bool = False,
        viscous: bool = False,
    ) -> None:
        """min |length · errors + J·step|² + damping · rows · |step / prior scales|².

        If no damping gives a step that helps, the weights stay as they are. A `transient` step is
        one in pseudo-time, after which the next batch's loss need not be lower. In a `viscous`
        one the policy may flip about for good, since the actor knows nothing of the added noise.
        """
        if closure:
            closure()
        network, (group,) = self.network, self.param_groups
        state, families = self.state[network.linear], network.families()
        count, factors = ranks.count * len(rows.errors), sent(group["prior"], rows.errors)
        magnitude = rows.magnitude  # which must be alike on all ranks
        sizes = prior.first_scales(network, families, lean) * factors[families]
        sizes[: network.in_use()[0].numel()] /= magnitude  # a place has no unit of V
        moving = None
        if self._freezes_products(lean):
            moving = sent((network.families("cpu") != Family.PRODUCTS).nonzero()[:, 0], families)
            sizes, families = sizes[moving], families[moving]
        rough = 0 < TUNING.float32_ridge * group["diagonal"] < group["damping"] * count
        # A shorter step sets out to remove only a part of the errors.
        rows = rows._replace(errors=length * rows.errors)
        trial = Trial(network, rows, sizes, ranks, rough, self.careful, moving)
        system, before = trial.system, trial.loss(trial.errors)
        group["steps"] += 1
        earlier = math.inf if transient else group.get("fresh", math.inf)  # none in old checkpoints

        # With fewer rows than weights, the last step knows of directions that these rows miss.
        last, carried = state.get("last_step", sizes[:0]), torch.zeros_like(sizes)
        follows = len(last) == len(sizes)
        if system.by_rows and follows:
            carried = (TUNING.lean_momentum if lean else TUNING.momentum) * length * last / sizes
        # Positive if the errors ask to take the last step back, as when the policy flips about.
        recoil = ranks.mean(trial.errors @ system.change(last / sizes if follows else 0 * sizes))
        for _ in range(TUNING.attempts):
            if system.damp(group["damping"] * count):
                straight = carried + system.step(trial.errors + system.change(carried))
                step, *losses = trial.corrected(straight)
                trial.undo()  # the read may bring word of a broken loss, which ends the fit
                group["diagonal"], unit, recoiled, loss, promised, left = self.reader.now(
                    system.size, magnitude, recoil, before, *losses
                )
                # Only fresh rows, under the new policy, show what the last step really did.
                group["fresh"] = loss / length**2
                if group["fresh"] > TUNING.setback * earlier and follows:
                    trial.move(-state.pop("last_step") / sizes)
                    group["damping"] = min(TUNING.setback**0.5 * group["damping"], 1e6)
                    return
                if (gain := (loss - left) / max(loss - promised, 1e-300)) > 0.05:
                    break
            group["damping"], carried = min(5 * group["damping"], 1e6), torch.zeros_like(sizes)
        else:
            if system.cholesky is None:  # so no try has read it
                group["diagonal"] = system.size.item()
            state.pop("last_step", None)
            return
        trial.move(step)
        state["last_step"] = step * sizes
        if length < 1:
            return
        if not system.by_rows:  # with fewer rows than weights, the evidence is misleading
            group["prior"] = prior.revised(factors, system, straight, families, group["steps"])
        few = count < 1.5 * len(sizes) or (self.sparse and network.placed > 0)
        cycling = recoiled > 0 and loss > earlier / 2 and not viscous
        overfitted = (few or cycling) and loss > TUNING.overfitted * group["fitted"]
        factor = 2.0 if overfitted or gain < 0.5 else 1.0 if gain < 0.8 else 0.4
        least = max(TUNING.noise_share * left / unit**2, 1e-20)
        group["damping"], group["fitted"] = max(factor * group["damping"], least), left
        group["misfit"] = left**0.5 / unit


class Trial:
    """One batch's rows as a function of the step, which is measured in `sizes`.

    `moving` lists the weights that it changes, if the products are not among them.
    """

    def __init__(
        self,
        network: WideNetwork,
        rows: ResidualSystem,
        sizes: Tensor,
        ranks: Ranks,
        rough: bool,
        careful: bool,
        moving: Tensor | None = None,
    ) -> None:
        self.network, self.operator, self.errors = network, rows.operator, rows.errors
        self.sizes, self.ranks, self.reads, self.moving = sizes, ranks, rows.reads, moving
        operator = Operator(*(part.float() for part in rows.operator)) if rough else rows.operator
        of_values = partial(network.jacobian_of_values, products=moving is None)
        jacobian = rows.reads.added(network.jacobian(operator, products=moving is None), of_values)
        self.system = LeastSquares(jacobian.mul_(sizes.to(jacobian)), ranks, careful)
        self.start = [part.clone() for part in network.in_use()]
        self.linear_part = rows.errors - self._learning_part()

    def _learning_part(self) -> Tensor:
        network = self.network
        return self.reads.added(network.learning_part(self.operator), network.learning_values)

    def loss(self, errors: Tensor) -> Tensor:
        return self.ranks.mean(errors.square().mean())

    def move(self, step: Tensor) -> None:
        step, counts = step * self.sizes, [part.numel() for part in self.start]
        if self.moving is not None:
            step = step.new_zeros(sum(counts)).index_copy(0, self.moving, step)
        pieces = step.split(counts)
        for part, origin, piece in zip(self.network.in_use(), self.start, pieces, strict=True):
            part.copy_(origin + piece.view_as(part))

    def undo(self) -> None:
        for part, origin in zip(self.network.in_use(), self.start, strict=True):
            part.copy_(origin)

    def errors_after(self, step: Tensor) -> Tensor:
        self.move(step)
        jacobian, first = self.system.jacobian, self.start[0].numel() + len(self.start[1])
        linear = (jacobian[:, first:] @ step[first:].to(jacobian)).double()
        return self.linear_part + linear + self._learning_part()

    def corrected(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The step, the loss that the linear model promises, and the loss that it leaves.

        The second-order correction, a second solve with the same factor, takes back most of what
        the units' curvature spoils.
        """
        promised, found = self.errors + self.system.change(step), self.errors_after(step)
        corrected = step + self.system.step(found - promised)
        plain, better = self.loss(found), self.loss(self.errors_after(corrected))
        return torch.where(better < plain, corrected, step), self.loss(promised), plain.fmin(better)

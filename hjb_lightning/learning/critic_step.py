"""The critic's damped Gauss-Newton step."""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.learning import trust
from hjb_lightning.learning.linear_algebra import LeastSquares
from hjb_lightning.learning.pace import FIRST_UNITS, HALVINGS, Pace
from hjb_lightning.learning.point_residual import Rows
from hjb_lightning.learning.ranks import Ranks
from hjb_lightning.networks.wide import Family, Operator, WideNetwork
from hjb_lightning.support.waits import Reader, sent

ATTEMPTS = 6
MOMENTUM = 0.5  # more piles up the noise of what the network cannot represent
SPARING_MOMENTUM = 0.8  # with the products held back, there is less of that noise
OVERFITTED = 20  # a fresh batch's loss, over that which the last step left on its own batch
NOISE_SHARE = 1e-3  # of the loss that a step leaves: the least damping, so that noise moves little
PLAIN_FLOOR = 2e-6  # the rows' size under which the rounding of JᵀJ stops progress
FLOAT32_RIDGE = 1e-4  # of the Gram matrix's diagonal: a ridge above this hides float32's rounding


class LevenbergMarquardt(torch.optim.Optimizer):
    """The damping follows how well the linear model predicted the last step's gain."""

    def __init__(self, network: WideNetwork, rows: int, goal: float) -> None:
        state = {"damping": 1e-4, "diagonal": 0.0, "fitted": math.inf, "steps": 0}
        super().__init__(network.parameters(), state | {"trust": [1.0] * len(Family)})
        self.network, self.careful, self.reader = network, goal < PLAIN_FLOOR, Reader()
        # A loaded network goes on with all the units that it has used.
        units = max(FIRST_UNITS, int(network.hidden_output.count_nonzero()))
        self.pace = Pace(min(1.0, units / len(network.hidden)), 2 * len(network.quadratic) > rows)
        network.share = self.pace.share

    def state_dict(self) -> dict[str, Any]:
        self.reader.now()
        return super().state_dict() | {"pace": asdict(self.pace)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.pace = Pace(**state_dict["pace"])
        self.network.share = self.pace.share

    def go_on_from(self, loss: float) -> None:
        """For trained weights, whose rows had this size on their own problem."""
        pace = self.pace
        pace.halvings, pace.enough, pace.sparing = HALVINGS, loss, False
        pace.inertia = math.ulp(0.0)  # none, unless the old policy cannot hold the new system
        pace.before_growing, pace.most_share = math.inf, pace.share if self.network.placed else 1.0
        self.param_groups[0]["damping"] = min(1e-4, max(loss**2, 1e-12))

    @property
    def frozen(self) -> bool:
        """Whether the products rest. They are most weights, and with ridges seldom needed."""
        return self.pace.sparing and self.network.ridges > 0

    @property
    def weights(self) -> int:
        """How many a step moves."""
        resting = len(self.network.quadratic) - self.network.dim
        return sum(part.numel() for part in self.network.in_use()) - self.frozen * resting

    def follow_pace(self) -> None:
        before, self.network.share = self.network.learning, self.pace.share
        if self.network.learning > before:
            self.network.aim(before)

    @torch.no_grad()
    def step(self, closure: Any = None, *, rows: Rows, ranks: Ranks) -> None:  # type: ignore[override]
        """If no damping gives a step that helps, the weights stay as they are."""
        if closure:
            closure()
        network, (group,), length = self.network, self.param_groups, self.pace.length
        state, families = self.state[network.linear], network.families()
        count, trusted = ranks.count * len(rows.errors), sent(group["trust"], rows.errors)
        magnitude = rows.magnitude  # which must be alike on all ranks
        sizes = trust.first_sizes(network, families, self.pace.sparing) * trusted[families]
        sizes[: network.in_use()[0].numel()] /= magnitude  # a place has no unit of V
        moving = None
        if self.frozen:
            moving = sent((network.families("cpu") != Family.PRODUCTS).nonzero()[:, 0], families)
            sizes, families = sizes[moving], families[moving]
        rough = 0 < FLOAT32_RIDGE * group["diagonal"] < group["damping"] * count
        # A shorter step sets out to remove only a part of the errors.
        rows = rows._replace(errors=length * rows.errors)
        trial = Trial(network, rows, sizes, ranks, rough, self.careful, moving)
        system, before = trial.system, trial.loss(trial.errors)
        group["steps"] += 1

        # With fewer rows than weights, the last step knows of directions that these rows miss.
        last, carried = state.get("last_step", sizes[:0]), torch.zeros_like(sizes)
        if system.by_rows and len(last) == len(sizes):
            carried = (SPARING_MOMENTUM if self.pace.sparing else MOMENTUM) * length * last / sizes
        for _ in range(ATTEMPTS):
            if system.damp(group["damping"] * count):
                straight = carried + system.step(trial.errors + system.change(carried))
                step, *losses = trial.bent(straight)
                trial.undo()  # the read may bring word of a broken loss, which ends the fit
                group["diagonal"], unit, loss, promised, left = self.reader.now(
                    system.size, magnitude, before, *losses
                )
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
            group["trust"] = trust.revised(trusted, system, straight, families, group["steps"])
        overfitted = count < 1.5 * len(sizes) and loss > OVERFITTED * group["fitted"]
        factor = 2.0 if overfitted or gain < 0.5 else 1.0 if gain < 0.8 else 0.4
        least = max(NOISE_SHARE * left / unit**2, 1e-20)
        group["damping"], group["fitted"] = max(factor * group["damping"], least), left


class Trial:
    """One batch's rows as a function of the step, which is measured in `sizes`.

    `moving` lists the weights that it changes, if the products are not among them.
    """

    def __init__(
        self,
        network: WideNetwork,
        rows: Rows,
        sizes: Tensor,
        ranks: Ranks,
        rough: bool,
        careful: bool,
        moving: Tensor | None = None,
    ) -> None:
        self.network, self.operator, self.errors = network, rows.operator, rows.errors
        self.sizes, self.ranks, self.folded, self.moving = sizes, ranks, rows.folded, moving
        operator = Operator(*(part.float() for part in rows.operator)) if rough else rows.operator
        jacobian = rows.folded(network.jacobian(operator, products=moving is None))
        self.system = LeastSquares(jacobian.mul_(sizes.to(jacobian)), ranks, careful)
        self.start = [part.clone() for part in network.in_use()]
        self.linear_part = rows.errors - rows.folded(network.learning_part(rows.operator))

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
        return self.linear_part + linear + self.folded(self.network.learning_part(self.operator))

    def bent(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The step, the loss that the linear model promises, and the loss that it leaves.

        A second solve with the same factor takes back most of what the units' curvature spoils.
        """
        promised, found = self.errors + self.system.change(step), self.errors_after(step)
        corrected = step + self.system.step(found - promised)
        plain, better = self.loss(found), self.loss(self.errors_after(corrected))
        return torch.where(better < plain, corrected, step), self.loss(promised), plain.fmin(better)

"""The actor's least-squares step."""

from typing import Any

import torch
from torch import Tensor

from hjb_lightning.networks.wide_policy import WideRegression
from hjb_lightning.solvers.least_squares.best_response import Targets
from hjb_lightning.solvers.least_squares.linear_algebra import factor, gram, solved
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.support.waits import Reader, sent, surely


class RegressionSteps(torch.optim.Optimizer):
    """Solves for the last layer, and moves the units while that gains enough to be worth it."""

    def __init__(self, network: WideRegression, reader: Reader) -> None:
        state = {"damping": 1.0, "wait": 1, "waited": 0, "resting": False, "loss": 0.0}
        super().__init__(network.parameters(), state)
        self.network, self.reader = network, reader
        self._loss: Tensor | None = None

    def state_dict(self) -> dict[str, Any]:
        self.reader.now()
        return super().state_dict()

    @property
    def resting(self) -> bool:
        return self.param_groups[0]["resting"]

    @property
    def latest_loss(self) -> Tensor:
        """Before the last step. It stays on the device, so that the host need not wait for it."""
        stored = self.param_groups[0].get("loss", 0.0)  # none in old checkpoints
        return sent(stored, self.network.last) if self._loss is None else self._loss

    @torch.no_grad()
    def step(  # type: ignore[override]
        self,
        closure: Any = None,
        *,
        rows: Targets | None,
        ranks: Ranks,
        length: float,
        loss: Tensor,
        critic_loss: float,
    ) -> None:
        if closure:
            closure()
        if rows is None:  # there is no control, but the trainer counts iterations by these steps
            return
        network, (group,), self._loss = self.network, self.param_groups, loss
        # An actor that reads ∇V is often exact for every V. A few points show whether it still is.
        rested, needed = group["resting"], ~(loss < max(1e-6 * critic_loss, 1e-15))
        self.reader.later(
            lambda needed, loss: group.update(resting=not needed, loss=loss), needed, loss
        )
        if rested or length == 0 or surely(~needed):
            return
        step, cholesky = last_layer_step(rows, ranks)
        network.last.add_(length * step.where(needed, 0.0))
        if cholesky is None or length < 1:
            return
        rows = rows._replace(miss=rows.miss - rows.basis @ step)
        # Moving the units costs more than all the rest, so wait until the actor trails the critic.
        due = group["waited"] + 1 >= group["wait"]
        self.reader.later(lambda needed: group.update(waited=group["waited"] + int(needed)), needed)
        if not due:
            return
        misfit = rows.loss(ranks)
        if surely(~(trails := needed & (misfit >= max(TUNING.trailing * critic_loss, 1e-10)))):
            return
        hidden, last = network.hidden.clone(), network.last.clone()
        network.hidden.add_(hidden_step(network, rows, cholesky, group["damping"], ranks))
        basis = network.basis(rows.inputs)
        rows = rows._replace(basis=basis, miss=rows.miss - (basis - rows.basis) @ last)
        step, _ = last_layer_step(rows, ranks)
        gain = misfit / rows._replace(miss=rows.miss - basis @ step).loss(ranks)
        network.last.add_(step.where(kept := trails & (gain > 1), 0.0))
        network.hidden.copy_(network.hidden.where(kept, hidden))
        self.reader.later(self._judge_move, trails, gain)

    def _judge_move(self, tried: float, gain: float) -> None:
        (group,) = self.param_groups
        if tried:
            group["damping"] = min(max(group["damping"] * (0.5 if gain > 1 else 5), 1e-8), 1e3)
            group["waited"], group["wait"] = 0, 1 if gain > 1.1 else min(2 * group["wait"], 8)


def hidden_step(
    network: WideRegression, targets: Targets, cholesky: Tensor, damping: float, ranks: Ranks
) -> Tensor:
    """Gauss-Newton on the learning units, counting on the last layer to be solved again."""
    inputs, outputs = network.squashed(targets.inputs), network.hidden_outputs()
    steps = torch.sigmoid(inputs @ network.hidden.T)
    slopes = steps * (1 - steps)
    descent = ranks.sum((slopes * (targets.weighted(targets.miss) @ outputs.T)).T @ inputs)
    # The Jacobian is this, times each unit's outputs. What the basis can follow costs nothing.
    root = targets.weight.mean(-1, keepdim=True).sqrt()
    moves, basis = ((root * slopes)[:, :, None] * inputs[:, None]).flatten(1), root * targets.basis
    moves = moves - basis @ solved(cholesky, ranks.sum(basis.T @ moves))
    coupling = torch.kron(outputs @ outputs.T, inputs.new_ones(inputs.shape[1], inputs.shape[1]))
    product = ranks.sum(gram(moves.T)) * coupling
    if (own := factor(product, damping * product.diagonal().mean())) is None:
        return torch.zeros_like(descent)
    return solved(own, descent.view(-1, 1)).view_as(descent)


def last_layer_step(targets: Targets, ranks: Ranks) -> tuple[Tensor, Tensor | None]:
    """The step, and the factor of the basis's Gram matrix under the mean weights."""
    step, cholesky = _solve(targets, ranks)
    if not targets.groups:
        return step, cholesky
    parts = zip(*(part.split(targets.groups, dim=1) for part in targets[2:6]), strict=True)
    steps = [_solve(Targets(targets.inputs, targets.basis, *part), ranks)[0] for part in parts]
    return torch.cat(steps, dim=1), cholesky


def _solve(targets: Targets, ranks: Ranks) -> tuple[Tensor, Tensor | None]:
    """Conjugate gradients. Their preconditioner is exact unless controls saturate."""
    basis = targets.basis
    product = ranks.sum(gram((basis * targets.weight.mean(-1, keepdim=True).sqrt()).T))
    misfit = targets.loss(ranks) * len(basis) * ranks.count
    # What the basis cannot fit is noise, and must not move the weights that few points see.
    ridge = 1e-13 * product.diagonal().mean() + 1e-4 * misfit
    step = basis.new_zeros(basis.shape[1], targets.miss.shape[1])
    if (cholesky := factor(product, ridge)) is None:
        return step, None
    remainder = ranks.sum(basis.T @ targets.weighted(targets.miss))
    direction = solved(cholesky, remainder)
    first = size = (remainder * direction).sum()
    for _ in range(TUNING.conjugate_steps):
        if surely(~(going := size > 1e-4 * first)):
            break
        pushed = ranks.sum(basis.T @ targets.weighted(basis @ direction)) + ridge * direction
        length = size / (direction * pushed).sum()
        step = torch.where(going, step + length * direction, step)
        remainder = torch.where(going, remainder - length * pushed, remainder)
        eased = solved(cholesky, remainder)
        size, previous = (remainder * eased).sum(), size
        direction = eased + size / previous * direction
    return step, cholesky

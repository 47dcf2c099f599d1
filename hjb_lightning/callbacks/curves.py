"""Losses and errors, as training goes."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torchmetrics import MeanSquaredError, Metric

from hjb_lightning.data import seeded
from hjb_lightning.equation import moved
from hjb_lightning.method.critic import hjb_residual
from hjb_lightning.method.starts import toward_center
from hjb_lightning.metrics import LargestError, RelativeError
from hjb_lightning.module import ActorCritic

POINTS = 4096
VALIDATIONS = 20


def is_due(trainer: Trainer, times: int) -> bool:
    """Whether this step is one of about `times` in the run, the last of which is its end."""
    ending = trainer.global_step == trainer.max_steps or trainer.should_stop
    return ending or trainer.global_step % max(trainer.max_steps // times, 10) == 0


class Curves(Callback):
    """Each rank measures its share of fixed points, which training never sees."""

    def __init__(self) -> None:
        self.history: dict[str, list[tuple[int, float]]] = defaultdict(list)

    def state_dict(self) -> dict[str, Any]:
        return dict(self.history)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = defaultdict(list, state_dict)

    def latest(self) -> dict[str, float]:
        return {name: rows[-1][1] for name, rows in self.history.items()}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(ActorCritic, pl_module)
        domain, generator = module.problem.domain, seeded(0, 0, 0, 2)
        inside = domain.sample(POINTS, generator)
        points = (
            inside,
            toward_center(domain, inside, generator),
            domain.sample_boundary(POINTS // 8, generator),
        )
        self.inside, self.radial, self.boundary = (
            part[trainer.global_rank :: trainer.world_size].to(module.device, module.equation.dtype)
            for part in points
        )
        self.problem = moved(module.problem, module.equation.dtype, module.device)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step, scores = trainer.global_step, {}
        if step % max(trainer.log_every_n_steps, 1) == 0 or step == trainer.max_steps:  # type: ignore[attr-defined]
            scores = {f"train/{name}_loss": loss.item() for name, loss in outputs.items()}
        if is_due(trainer, VALIDATIONS):
            errors = self.validate(cast(ActorCritic, pl_module))
            for name, error in errors.items():
                self.history[name].append((step, error))
                # For callbacks such as early stopping. `log` would cost time at every later step.
                trainer.callback_metrics[name] = torch.tensor(error)
            for stopper in trainer.early_stopping_callbacks:
                # A run has neither event, and a stopper listens to one of the two.
                stopper.on_train_epoch_end(trainer, pl_module)
                stopper.on_validation_end(trainer, pl_module)
            scores |= errors
        for logger in trainer.loggers if scores else []:
            logger.log_metrics(scores, step)

    @torch.no_grad()
    def validate(self, module: ActorCritic) -> dict[str, float]:
        equation, networks, x, scores = module.equation, module.averaged, self.inside, {}

        def measure(
            name: str, learned: Tensor, exact: Tensor, kind: Callable[[], Metric] = RelativeError
        ) -> None:
            metric = kind().to(x.device)
            metric.update(learned, exact)
            scores[f"val/{name}"] = metric.compute().item()

        def measure_size(name: str, errors: Tensor) -> None:
            measure(name, errors, torch.zeros_like(errors), lambda: MeanSquaredError(squared=False))

        def value(x: Tensor) -> Tensor:
            return equation.sign * networks.value(x)

        if module.learn != "actor":
            few = x[: POINTS // 16]
            u = module.policy()(few) if module.learn == "critic" else networks.control(few)
            residual = hjb_residual(
                equation, networks.value, few, u, equation.drift(few, u), equation.diffusion(few, u)
            )
            measure_size("residual", residual / (module.probed.value_scale * module.probed.rate))
            mismatch = networks.value(self.boundary) - equation.boundary_cost(self.boundary)
            measure_size("boundary_error", mismatch / module.probed.value_scale)
        if module.learn != "actor" and hasattr(self.problem, "exact_value"):
            learned, exact = value(x), self.problem.exact_value(x)
            measure("value_error", learned, exact)
            measure("value_max_error", learned, exact, LargestError)
            measure("value_error_radial", value(self.radial), self.problem.exact_value(self.radial))
            if (slope := _gradient(self.problem.exact_value, x)) is not None:
                measure("gradient_error", equation.sign * networks.value_gradient(x), slope)
        if module.learn != "critic" and hasattr(self.problem, "exact_control"):
            measure("control_error", networks.admissible_control(x), self.problem.exact_control(x))
        return scores


def _gradient(function: Any, x: Tensor) -> Tensor | None:
    """None if the function is not differentiable in torch, as a table look-up is not."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        try:
            return torch.autograd.grad(function(x).sum(), x)[0]
        except RuntimeError:
            return None

"""The L² errors on fixed points, which training never sees. Each rank measures its share."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torchmetrics import MeanSquaredError, Metric

from hjb_lightning.networks.bundle import Networks
from hjb_lightning.problem.calling import method
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.placement import moved
from hjb_lightning.problem.recursion import around
from hjb_lightning.problem.window import Window, sample_walls, sample_wanted
from hjb_lightning.sets import Domain
from hjb_lightning.simulate.batches import seeded
from hjb_lightning.simulate.starts import toward_center
from hjb_lightning.solvers.least_squares.offers import best_offer
from hjb_lightning.solvers.residual import hjb_residual, wall_mismatch
from hjb_lightning.training import cadence
from hjb_lightning.training.metrics import LargestError, RelativeError
from hjb_lightning.training.plan import Plan
from hjb_lightning.training.precision import whole_products

POINTS = 4096
ON_THE_BAR = "val/value_error", "val/control_error", "val/residual"


class Points(NamedTuple):
    inside: Tensor
    radial: Tensor
    boundary: Tensor

    def to(self, dtype: torch.dtype, device: torch.device) -> "Points":
        return Points(*(part.to(dtype).to(device, non_blocking=True) for part in self))


class FixedPoints:
    """A loader of one batch."""

    def __init__(self, domain: Domain, rank: int, ranks: int) -> None:
        generator = seeded(0, 0, 0, 2)
        inside = sample_wanted(domain, POINTS, generator)
        radial = inside if isinstance(domain, Window) else toward_center(domain, inside, generator)
        boundary = sample_walls(domain, POINTS // 8, generator)
        self.points = Points(*(part[rank::ranks] for part in (inside, radial, boundary)))

    def __iter__(self) -> Iterator[Points]:
        yield self.points

    def __len__(self) -> int:
        return 1


class Errors(Callback):
    """Measures the averaged networks at each validation. It is `Curves` that tells the loggers."""

    def __init__(self) -> None:
        self.scores: dict[str, float] = {}
        self.measured = False  # whether those are of the validation that comes next

    def load(self, domain: Domain, trainer: Trainer) -> FixedPoints:
        self.loader = FixedPoints(domain, trainer.global_rank, trainer.world_size)
        return self.loader

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        # First, since other callbacks may read the errors as soon as the iteration ends.
        trainer.callbacks = [self, *(one for one in trainer.callbacks if one is not self)]

    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        self.measured = cadence.validation_follows(trainer)
        if self.measured:
            self.scores = validate(
                module.plan, module.equation, module.averaged, self.loader.points
            )
            trainer.callback_metrics.update(
                {name: torch.tensor(score) for name, score in self.scores.items()}
            )

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: Any, batch: Points, *args: Any, **kwargs: Any
    ) -> None:
        if not self.measured:
            self.scores = validate(pl_module.plan, pl_module.equation, pl_module.averaged, batch)
        self.measured, to_loggers = False, trainer.state.fn != "fit"
        for name, score in self.scores.items():
            pl_module.log(name, score, name in ON_THE_BAR, to_loggers, batch_size=1, sync_dist=True)


@whole_products()
# Some derivatives come from autograd, which `Trainer.validate` would otherwise shut off.
@torch.inference_mode(False)
@torch.no_grad()
def validate(
    plan: Plan, equation: Equation, networks: Networks, points: Points
) -> dict[str, float]:
    points = Points(*(part.to(equation.device, equation.dtype, copy=True) for part in points))
    learn, probed, equation = plan.request.learn, plan.probed, around(equation, networks.value)
    problem = plan.request.problem
    exact_value, exact_control = (
        partial(_exact, problem, name, equation) for name in ("exact_value", "exact_control")
    )
    x, scores = points.inside, {}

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

    if learn != "actor":
        few = x[: POINTS // 16]
        if learn == "critic":
            u = equation.coordinates.inward_control(few, exact_control(few))
        else:
            u = networks.control(few)
        residual = hjb_residual(equation, networks.value, few, u)
        if equation.obstacle or equation.interventions:
            best = best_offer(equation, probed, networks.value, few, len(few))
            residual = residual.minimum(probed.rate * best.offer.gap)
        measure_size("residual", residual / (probed.value_scale * probed.rate))
    if learn != "actor" and len(points.boundary):
        given = networks.value, networks.gradient, points.boundary
        measure_size("boundary_error", wall_mismatch(equation, probed, *given) / probed.value_scale)
    if learn != "actor" and probed.average:
        scores["val/average_cost"] = equation.sign * float(networks.value.average())
    if learn != "actor" and hasattr(problem, "exact_value"):
        learned, exact = value(x), exact_value(x)
        level = (exact - learned).mean() * probed.average  # which an average cost leaves open
        learned = learned + level
        measure("value_error", learned, exact)
        measure("value_max_error", learned, exact, LargestError)
        measure("value_error_radial", value(points.radial) + level, exact_value(points.radial))
        if (slope := _gradient(exact_value, x)) is not None:
            measure("gradient_error", equation.sign * networks.gradient(x), slope)
    if learn != "critic" and hasattr(problem, "exact_control"):
        u = equation.stated_control(x, networks.admissible_control(x))
        measure("control_error", u, exact_control(x))
    return scores


def _exact(problem: Problem, name: str, equation: Equation, x: Tensor) -> Tensor:
    """In the networks' dtype if the method allows: float32 would hide errors under 1e-7.

    On the CPU, where it was inspected, since a reference is often a table or a SciPy function.
    """

    x = equation.coordinates.outward(x)

    def in_dtype(dtype: torch.dtype) -> Tensor:
        return method(moved(problem, dtype, "cpu"), name)(x.to("cpu", dtype)).to(x)

    try:
        return in_dtype(x.dtype)
    except RuntimeError:
        return in_dtype(equation.problem_dtype)


def _gradient(function: Any, x: Tensor) -> Tensor | None:
    """None if the function is not differentiable in torch, as a table look-up is not."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        try:
            return torch.autograd.grad(function(x).sum(), x)[0]
        except RuntimeError:
            return None

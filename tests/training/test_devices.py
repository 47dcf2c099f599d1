from itertools import pairwise

import kinds
import numpy as np
import pretend
import pytest
import torch
from chain import Chain
from current import Current
from helpers import BY_GRADIENTS, ROOT, Bowl, Budget, Wander, generator, quick_solve, variant
from inventory import Inventory
from lightning.fabric.accelerators import MPSAccelerator
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from merton import Merton

import hjb_lightning as hjb
from benchmarks.problems.ordinary import fixed_cost
from hjb_lightning import parts
from hjb_lightning.solvers.least_squares import enrichment
from hjb_lightning.solvers.least_squares.evaluation import PolicyEvaluation
from hjb_lightning.solvers.least_squares.tuning import TUNING

GLOBAL = torch.tensor([0.3, 0.1])


class Oval(hjb.Domain):
    def bounds(self):
        return -torch.tensor([1.0, 2.0]), torch.tensor([1.0, 2.0])

    def signed_distance(self, x):
        return (x / torch.tensor([1.0, 2.0])).norm(dim=-1) - 1


class Capped(Budget):
    def project(self, u):
        return torch.minimum(u, GLOBAL)


def docking():
    names = {}
    exec(
        (ROOT / "README.md").read_text("utf-8").split("```python")[1].split("solution =")[0], names
    )
    return names["Docking"]()


def with_new_tensors():
    return variant(
        Oval(),
        drift=lambda self, x, u: u + torch.tensor([0.3, 0.1]),
        diffusion=lambda self, x, u: torch.ones(2),
        boundary_cost=lambda self, x: x[:, 0] + torch.ones(len(x)),
    )


def with_cpu_code():
    return variant(
        controls=Capped(),
        drift=lambda self, x, u: u + GLOBAL,
        running_cost=lambda self, x, u: np.cos(np.asarray(x)[:, 0]) + (np.asarray(u) ** 2).sum(-1),
    )


def with_simplex():
    return variant(controls=hjb.Simplex(2), discount=lambda x: 1 + x[:, 0] ** 2)


def on_device(problem, **settings):
    """The solution, and what each iteration waited for."""
    marks = []
    with pretend.accelerator() as (device, options):
        watch = LambdaCallback(on_train_batch_start=lambda *_: marks.append(len(device.waits)))
        solution = quick_solve(problem, callbacks=[watch], **options, **settings)
    return solution, [device.waits[start:stop] for start, stop in pairwise(marks)]


@pytest.fixture
def deterministic_mode():
    yield {"deterministic": True}
    torch.use_deterministic_algorithms(False)


# Soap's first bases are arbitrary where a gradient has low rank, so rounding changes its steps.
BY_ADAM = {
    "critic": parts.Critic(loss=parts.ItoTD(), optimizer=parts.Adam()),
    "actor": parts.Actor(optimizer=parts.Adam()),
}


def in_a_cube():
    return variant(hjb.Box([0] * 3, [1] * 3), hjb.Reals(3), boundary_cost=lambda self, x: 0)


@pytest.mark.parametrize("recipe", [{}, BY_ADAM], ids=["least squares", "gradients"])
@pytest.mark.parametrize(
    "make",
    [
        docking,
        Current,
        Merton,
        Chain,
        Inventory,
        fixed_cost,
        with_new_tensors,
        with_cpu_code,
        with_simplex,
        in_a_cube,
    ],
)
def test_a_device_gives_the_cpus_solution(make, recipe, deterministic_mode, caplog):
    settings = {"iterations": 3, "effort": "quick", "precision": "64-true"} | recipe
    problem = make()
    x = problem.domain.sample(50, generator())
    here, (there, _) = (
        quick_solve(problem, **settings),
        on_device(problem, **settings, **deterministic_mode),
    )
    torch.testing.assert_close(there.value(x), here.value(x), rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(there.control(x), here.control(x), rtol=1e-4, atol=1e-6)
    assert ("runs on the CPU" in caplog.text) == (make is with_cpu_code)


PAPER = {
    "critic": parts.Critic(
        16,
        3,
        loss=parts.VRLSTD(),
        gradient_network=True,
        step_rule=parts.AdaptiveStep(),
        exit_rule=parts.LastInside(),
        optimizer=parts.Adam(),
    ),
    "actor": parts.Actor(
        16, 3, loss=parts.PathGradient(), exit_rule=parts.SegmentCrossing(), optimizer=parts.Adam()
    ),
}


@pytest.mark.parametrize("recipe", [BY_GRADIENTS, PAPER], ids=["gradients", "paper"])
@pytest.mark.parametrize(
    "problem", [Bowl(), Wander(hjb.Ellipsoid([1, 2]) - hjb.Ball(2, 0.2), torch.ones(2, 3))]
)
def test_a_gradient_iteration_waits_once(problem, recipe):
    _, waits = on_device(problem, iterations=5, **recipe)
    assert [len(each) for each in waits[1:]] == [1, 1, 1], waits


@pytest.mark.parametrize("make", [docking, Merton, Inventory, kinds.everything])
@pytest.mark.slow
def test_a_least_squares_iteration_waits_once_for_each_try_of_its_step(make, monkeypatch):
    monkeypatch.setattr(TUNING, "attempts", 1)
    _, waits = on_device(make(), iterations=5, effort="quick")
    assert [len(each) for each in waits] == [1] * 4, waits


def test_a_device_places_the_cpus_units_for_one_wait():
    columns = torch.randn(200, 41, generator=generator(), dtype=torch.float64)
    columns[:, -1] = columns[:, [3, 17, 29]].sum(-1) + 0.01 * columns[:, -1]
    here, gain = enrichment.greedy(columns.T @ columns, 20, 0.2)
    with pretend.accelerator() as (device, _):
        product = (columns.T @ columns).to(pretend.DEVICE, non_blocking=True)
        assert enrichment.greedy(product, 20, 0.2) == (here, pytest.approx(gain))
    assert sorted(here) == [3, 17, 29] and len(device.waits) == 1


@pytest.mark.parametrize("learner", ["critic", "actor"])
def test_a_broken_loss_is_noticed_on_a_device(learner, monkeypatch):
    owner = {"critic": PolicyEvaluation, "actor": parts.BestResponse}[learner]
    rows_of, field = owner.__call__, {"critic": "errors", "actor": "miss"}[learner]

    def broken(*arguments):
        rows = rows_of(*arguments)
        return rows._replace(**{field: getattr(rows, field) * torch.nan})

    monkeypatch.setattr(owner, "__call__", broken)
    with pytest.raises(FloatingPointError, match=f"{learner}'s loss or gradient is NaN"):
        on_device(Bowl(), iterations=1, effort="quick")


def test_the_pretend_device_is_strict():
    with pretend.accelerator() as (device, _):
        there = torch.ones(3, device=pretend.DEVICE)
        with pytest.raises(RuntimeError, match="same device"):
            there + torch.ones(3)
        assert there[there > 0].sum().item() == 3 and len(device.waits) == 2


def test_apples_gpu_is_passed_over_or_refused(monkeypatch, caplog):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    quick_solve(Bowl(), iterations=1)
    assert "Using the CPU" in caplog.text
    with pytest.raises(ValueError, match="accelerator to cpu"):
        quick_solve(Bowl(), accelerator="mps")
    with pytest.raises(ValueError, match="accelerator to cpu"):
        Trainer(logger=False).fit(hjb.ActorCritic(Bowl()))


@pytest.mark.parametrize("by_backend", [False, True])
def test_the_residual_keeps_all_of_float32s_digits(by_backend):
    seen, training, matmul = set(), [], torch.backends.cuda.matmul
    if by_backend and torch.__version__ < "2.9":
        pytest.skip("this torch has one setting for all backends")

    def cost(self, x, u):
        seen.update([matmul.allow_tf32] if training else [])
        return 1 + u.square().sum(-1)

    watch = LambdaCallback(on_train_batch_start=lambda *_: training.append(True))
    try:
        if by_backend:
            matmul.fp32_precision = "tf32"
        else:
            torch.set_float32_matmul_precision("high")
        quick_solve(variant(running_cost=cost), iterations=2, callbacks=[watch], **BY_GRADIENTS)
        assert seen == {False}
        assert matmul.fp32_precision == "tf32" if by_backend else matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")

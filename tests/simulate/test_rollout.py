import pytest
import torch
from helpers import (
    Wander,
    generator,
    paper_scheme,
    paths_of,
)

import hjb_lightning as hjb
from benchmarks.problems.writing import written
from hjb_lightning import parts
from hjb_lightning.benchmarks import LQR
from hjb_lightning.problem.inspection import examine
from hjb_lightning.simulate.batches import Trajectories
from hjb_lightning.simulate.rollout import rollout
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.simulate.starts import Uniform


def test_the_adaptive_step_follows_the_papers_formula():
    equation, scales = examine(LQR(5), torch.float64)
    basic, width = 0.2 / 50, (2 * 3 * 5 * 0.2 / 50) ** 0.5
    distances = torch.tensor([0.9, 1.001 * width, 0.5 * width, 0.1, 1e-4], dtype=torch.float64)
    x = (1 - distances)[:, None] * torch.eye(5)[0]
    steps = parts.AdaptiveStep(0.2)(equation, scales, x, None, None, 50)
    assert steps.tolist() == pytest.approx([basic, basic, basic / 4, 0.01 / 30, basic / 1e4])


@pytest.mark.parametrize(
    ("exit_rule", "shift"),
    [
        (parts.LastInside(), 0.58),
        (parts.SegmentCrossing(), 0.58),
        (parts.RootCrossing(), 0.58),
        (parts.FairWalk(), 0.0),
    ],
)
@pytest.mark.parametrize("step", [0.01, 0.0025])
@pytest.mark.slow
def test_exit_rules_against_the_mean_exit_time(exit_rule, shift, step):
    """Looking only at whole steps moves the boundary out by 0.58 √Δt, which adds as much time."""
    scheme = paper_scheme(round(6 / step), 6.0, 10_000, exit_rule=exit_rule)
    _, paths = paths_of(Wander(), lambda x: x[:, :1], scheme, torch.zeros(10_000, 2))
    times = paths.end_time
    noise = 3 * times.std().item() / len(times) ** 0.5
    assert paths.exited.all() and noise + step < 0.58 * step**0.5 / 2
    assert times.mean().item() == pytest.approx(0.5 + shift * step**0.5, abs=noise + step)
    if not isinstance(exit_rule, parts.LastInside):
        assert (paths.end.norm(dim=-1) - 1).abs().max() < 1e-5


def test_the_crossing_rules_solve_their_equations():
    x, push, shock = torch.tensor([[[0.5]], [[1.0]], [[0.5]]], dtype=torch.float64)
    line = parts.SegmentCrossing()(hjb.Ball(1), x, push, shock, x[:, 0])
    root = parts.RootCrossing()(hjb.Ball(1), x, push, shock, x[:, 0])
    assert line.time_share.item() == pytest.approx(1 / 3)
    assert (root.time_share.item(), root.noise_share.item()) == pytest.approx((0.25, 0.5), abs=1e-5)


def test_idling_stopped_paths_equals_dropping_them(monkeypatch):
    problem, scheme = LQR(3), Scheme(100, 6)
    equation, dropped = paths_of(problem, problem.exact_control, scheme)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    _, idled = paths_of(problem, problem.exact_control, scheme)
    assert len(dropped.x) == idled.running.sum() < len(idled.x)
    assert torch.allclose(dropped.end, idled.end) and torch.equal(dropped.exited, idled.exited)
    assert torch.allclose(dropped.running_cost(equation), idled.running_cost(equation))


def test_rounding_never_puts_a_path_outside_a_ball():
    class Grazing(parts.Uniform):
        def sample(self, domain, count, generator):
            return domain.sample_boundary(count, generator) * (
                1 - torch.logspace(-9, -3, count).double()[:, None]
            )

    problem, scheme = Wander(), Scheme(20_000, 20, Grazing(), parts.ScaledStep(1e-11))
    equation, scales = examine(problem, torch.float32)
    draw = scheme.draw(problem.domain, 2, generator()).to(torch.float32, "cpu")
    paths = rollout(equation, scales.to(torch.float32, "cpu"), lambda x: x[:, :1], scheme, draw)
    assert paths.exited.any() and (1 - paths.x.square().sum(-1) > 0).all()


def test_points_on_a_line_leave_no_wide_gaps():
    equation, scales = examine(written(hjb.Box([0], [1]), sigma=1.0, f=1))
    scheme = Scheme(800, 1, Uniform())
    x = Trajectories(equation.space, scales, scheme, scheme, 16, seed=0).batch(0).critic.starts
    # The widest gap between as many independent points is about log(800) / 800.
    assert len(x) == 800 and x[:, 0].sort().values.diff().max() < 3.5 / 800

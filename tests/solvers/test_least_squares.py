"""The default engine. Work is counted, never timed."""

import pytest
import references
import torch
from helpers import BY_GRADIENTS, error, generator, prepared, quick_solve, variant
from lightning.pytorch.callbacks import LambdaCallback

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from hjb_lightning import parts
from hjb_lightning.benchmarks import LQR, Eikonal, Ridges, VanDerPol, VariableDiffusionLQR
from hjb_lightning.benchmarks.published import BENCHMARKS
from hjb_lightning.networks.wide import Family, WideNetwork
from hjb_lightning.solvers.least_squares.enrichment import greedy
from hjb_lightning.solvers.least_squares.linear_algebra import LeastSquares
from hjb_lightning.solvers.least_squares.refinement import Refinement
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.ranks import Ranks


def errors(solution, problem):
    x = problem.domain.sample(4000, generator())
    return references.errors(solution, x, problem.exact_value(x), problem.exact_control(x))


def counted(problem, **settings):
    steps = []
    watch = LambdaCallback(on_train_end=lambda trainer, _: steps.append(trainer.global_step))
    return quick_solve(problem, callbacks=[watch], **settings), steps[0]


@pytest.mark.parametrize("shape", [(500, 300), (300, 500)], ids=["by weights", "by rows"])
def test_both_forms_give_the_damped_least_squares_step(shape):
    jacobian = torch.randn(shape, generator=generator(), dtype=torch.float64)
    misses, system = jacobian[:, 0].sin(), LeastSquares(jacobian, Ranks())
    damped = jacobian.T @ jacobian + 2 * torch.eye(shape[1])
    assert system.by_rows == (shape[0] < shape[1]) and system.damp(2.0)
    assert torch.allclose(system.step(misses), -torch.linalg.solve(damped, jacobian.T @ misses))


@pytest.mark.parametrize("dense", [False, True])
def test_a_jacobian_without_products_keeps_the_other_columns(dense):
    noise = {"diffusion": lambda self, x, u: torch.ones(3, 3).tril() if dense else 1.0}
    module = prepared(problem := variant(hjb.Ball(3), hjb.Reals(3), **noise))
    x, value = problem.domain.sample(5, generator()), module.networks.value
    operator = value.operator(x, x.sin(), module.equation.diffusion(x, x), x[:, 0], x[:, 1])
    kept = value.network.jacobian(operator)[:, value.network.families() != Family.PRODUCTS]
    assert torch.allclose(value.network.jacobian(operator, products=False), kept)


def test_a_step_is_undone_if_fresh_rows_show_that_it_did_harm():
    solvers = []
    keep = LambdaCallback(on_train_end=lambda _, module: solvers.append(module.solver))
    quick_solve(Ridges(3), iterations=1, callbacks=[keep])
    (solver,) = solvers
    steps, network = solver.critic_steps, solver.network

    def step(iteration, factor=1.0):
        batch = solver.draw(iteration)
        with torch.no_grad():
            rows = solver.evaluation(solver.paths(batch), batch.boundary, 0, solver.continuation)
        steps.step(
            rows=rows._replace(errors=factor * rows.errors), ranks=Ranks(), length=1.0, lean=False
        )
        return torch.cat([part.flatten() for part in network.in_use()])

    first, second = step(0), step(1)
    damping = steps.param_groups[0]["damping"]
    assert not torch.allclose(first, second) and torch.allclose(step(2, factor=1e3), first)
    assert steps.param_groups[0]["damping"] > damping


def test_a_careful_step_resolves_what_the_gram_matrix_rounds_away():
    x = torch.linspace(-1, 1, 400, dtype=torch.float64)
    jacobian = torch.sigmoid(x[:, None] - torch.linspace(-2, 2, 40))
    misses, system = (4 * x).sin(), LeastSquares(jacobian, Ranks(), careful=True)
    assert not LeastSquares(jacobian, Ranks()).damp(1e-15) and system.damp(1e-15)
    damped = torch.cat([jacobian, 1e-15**0.5 * torch.eye(40)])
    best = torch.linalg.lstsq(damped, torch.cat([-misses, torch.zeros(40)]), rcond=0).solution
    assert error(system.change(system.step(misses)), jacobian @ best) < 1e-6


@pytest.mark.parametrize("spoilt", [torch.nan, 1e200, 0.0], ids=["NaN", "overflow", "singular"])
def test_a_system_that_cannot_be_solved_does_not_end_the_run(spoilt, monkeypatch):
    calls, jacobian = [], WideNetwork.jacobian

    def now_and_then(*arguments, **options):
        calls.append(None)
        return jacobian(*arguments, **options) * (spoilt if len(calls) in (1, 4) else 1)

    monkeypatch.setattr(WideNetwork, "jacobian", now_and_then)
    assert max(errors(quick_solve(LQR(3), effort="quick"), LQR(3))) < 1e-3


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("lqr_5d", LQR(5)),
        ("van_der_pol_4d", VanDerPol(4)),
        ("eikonal_5d", Eikonal(5)),
        ("lqr_variable_diffusion_5d", VariableDiffusionLQR(5)),
    ],
)
@pytest.mark.slow
def test_the_default_is_a_hundred_times_under_the_paper(name, problem):
    solution, steps = counted(problem)
    for ours, theirs in zip(errors(solution, problem), BENCHMARKS[name], strict=True):
        assert ours < theirs / 100
    assert steps < 150


def test_the_level_holds_when_paths_live_long():
    scrap = variant(
        hjb.Box([0], [2]),
        hjb.Box([-0.1], [0.1]),
        0.005,
        drift=lambda self, x, u: 0.5 * (1 - x) + u,
        diffusion=lambda self, x, u: 0.2,
        running_cost=lambda self, x, u: (20 * u**2 - x)[:, 0],
        boundary_cost=lambda self, x: -10 - 15 * x[:, 0],
    )
    choices = torch.linspace(-0.1, 0.1, 401).double()[:, None]
    x, value, _ = references.finite_differences(scrap, choices)
    assert error(quick_solve(scrap).value(x), value) < 1e-5


def test_g_is_ignored_at_a_wall_that_square_root_noise_never_reaches():
    rate = variant(
        hjb.Box([0], [0.3]),
        hjb.Box([-1], [1]),
        0.1,
        drift=lambda self, x, u: 0.5 * (0.06 - x),
        diffusion=lambda self, x, u: 0.2 * x.sqrt(),
        running_cost=lambda self, x, u: (x + u**2)[:, 0],
        boundary_cost=lambda self, x: x[:, 0] / 0.3,
    )
    x = rate.domain.sample(500, generator())
    assert error(quick_solve(rate).value(x), 0.5 + x[:, 0] / 0.6) < 1e-5


class Bent(Ridges):
    """Each control's gain depends on another coordinate, so u is not linear in ∇V."""

    def gain(self, x):
        return 1 + 0.5 * torch.sin(3 * x.roll(1, -1))

    def drift(self, x, u):
        return self.gain(x) * u

    def running_cost(self, x, u):
        value, gradient, laplacian = self.derivatives(x)
        return (u.square() + (self.gain(x) * gradient).square() / 4).sum(-1) + value - laplacian

    def exact_control(self, x):
        return self.gain(x) * super().exact_control(x)


@pytest.mark.slow
def test_the_actors_units_learn_what_its_last_layer_cannot(monkeypatch):
    moving = errors(quick_solve(Bent(3), iterations=60), Bent(3))[1]
    monkeypatch.setattr(TUNING, "trailing", torch.inf)
    assert moving < errors(quick_solve(Bent(3), iterations=60), Bent(3))[1] / 3


@pytest.mark.parametrize(("power", "end"), [(1, 50), (4, None)])
def test_long_work_goes_on_only_while_it_pays(power, end):
    refinement = Refinement(1.0)
    spent = (step for step in range(1, 400) if refinement.is_spent(step**-power, 1e-9, 2, 100))
    assert next(spent, None) == end


def test_long_work_ends_once_it_is_close_for_what_it_has_cost():
    """The size step⁻² falls under 25 goals × step / 50 at step 100, though it still falls fast."""
    refinement = Refinement(1.0)
    spent = (step for step in range(1, 400) if refinement.is_spent(step**-4, 2e-6, 2, 100))
    assert next(spent) == 101  # for two steps in a row


def test_greedy_selection_passes_over_a_candidate_that_rounding_has_spoilt():
    columns = torch.tensor([[1.0, 0, 3], [0, 1, 1], [0, 0, 1]], dtype=torch.float64)
    product = columns.T @ columns
    product[1, 1] = 1e-30
    assert greedy(product, 2, 1e-3) == ([0], pytest.approx(11 / 2))


def test_a_bounded_control_whose_effect_is_not_linear():
    """On the way to a bound H bends downward, which must not pass for a control that jumps."""
    entry = registry.find("fresh_2_14")
    solution = quick_solve(problem := entry.problem(), effort="quick")
    assert entry.is_right(*entry.errors(solution, Truth(*entry.truth(problem))))


def test_refinement_grows_when_slow_then_averages_and_ends():
    def observed(losses):
        refinement = Refinement(0.25)
        for loss in losses:
            refinement.observe(loss, goal=1e-9, patience=8, ending=False)
        return refinement

    assert observed([0.5**step for step in range(40)]).share == 0.25
    assert observed([1.0] * 10).share == 0.5
    stalled = observed([1.0] * 38)
    assert stalled.share == 1 and 0 < stalled.step_length < 1 and not stalled.finished
    assert observed([1.0] * 45).finished
    assert observed([1.0, 1e-20, 1.0] * 2).final_steps == 0, "one lucky batch is not the goal"
    assert observed([1e-16] * 20).final_steps == 1, "close to the goal, more units did not help"
    assert observed([1e-20] * 8).finished


def test_a_set_length_is_kept_to():
    assert counted(LQR(2))[1] < 60 == counted(LQR(2), iterations=60)[1]


@pytest.mark.slow
def test_a_tolerance_stops_the_run_once_it_is_met():
    problem = Ridges(4)
    loose, few = counted(problem, tolerance=1e-2)
    tight, more = counted(problem, tolerance=5e-4)
    assert few < more < 100
    assert errors(loose, problem)[0] < 1e-2 and loose.report.error < 1e-2
    assert errors(tight, problem)[0] < 5e-4 and tight.report.error < 5e-4


def test_a_tolerance_out_of_reach_says_how_far_it_got():
    with pytest.warns(UserWarning, match=r"tolerance 1.0e-09 was not reached: after 12 .* is \d"):
        quick_solve(Ridges(3), tolerance=1e-9, iterations=12)
    with pytest.raises(ValueError, match="tolerance must be above 0"):
        quick_solve(Ridges(3), tolerance=0)


def plan_of(problem, **settings):
    module = hjb.ActorCritic(problem, **settings)
    module.prepare()
    return module


@pytest.mark.parametrize(
    ("problem", "settings", "optimizer"),
    [
        (LQR(2), {}, parts.GaussNewton),
        (LQR(2), {"critic": parts.Critic(paths=99, network=parts.Wide([9]))}, parts.GaussNewton),
        (LQR(2), {"critic": parts.Critic(paths=99)}, parts.Soap),
        (LQR(2), {"learn": "actor"}, parts.Soap),
        (LQR(2), {"normalize": False}, parts.Soap),
        (LQR(129), {}, parts.Soap),
    ],
)
def test_which_recipe_completes_the_settings(problem, settings, optimizer):
    assert isinstance(plan_of(problem, **settings).plan.critic.optimizer, optimizer)


def test_parts_of_the_two_recipes_are_not_mixed():
    with pytest.raises(ValueError, match="only work together"):
        plan_of(LQR(2), actor=parts.Actor(network=parts.Wide()), **BY_GRADIENTS)


@pytest.mark.parametrize("dim", [1, 20, 128, 300])
def test_the_jacobian_is_bounded_in_any_dimension(dim):
    module = plan_of(LQR(dim), critic=parts.Critic(optimizer=parts.GaussNewton()))
    critic = module.plan.critic
    rows = critic.scheme.paths + critic.loss.boundary_points(critic.scheme.paths, dim)
    assert 8 * rows * len(module.networks.value.network.families()) < 200e6


def test_products_are_held_back_only_while_a_few_directions_explain_v():
    def lean(loss, iterations):
        refinement = Refinement(0.25, lean=True)
        for _ in range(iterations):
            refinement.observe(loss, goal=1e-9, patience=8, ending=False)
        return refinement.lean

    assert lean(1e-2, 19) and not lean(1e-2, 20)
    assert lean(1e-5, 35) and not lean(1e-5, 36)
    assert lean(1e-8, 60)


def test_a_problem_that_only_works_in_float32_is_called_and_exported_so():
    problem = variant(drift=lambda self, x, u: u @ torch.eye(2, dtype=torch.float32))
    solution = quick_solve(problem, iterations=20, check=True)
    assert solution.report.ok and solution.snapshot.dtype == torch.float32


@pytest.mark.parametrize(("gain", "ends"), [(1.0, True), (2.0, False)])
def test_a_run_ends_if_fresh_batches_show_no_gain_from_placing_units(gain, ends):
    refinement, placings = Refinement(1.0, before_growing=0.0, thrifty=True), []
    for _ in range(30):
        loss = 1e-6 / gain ** len(placings)
        refinement.observe(loss, 1e-8, 15, False, enrich=lambda: placings.append(1) or 10)
    assert refinement.finished == ends
    assert (len(placings) == 2) == ends

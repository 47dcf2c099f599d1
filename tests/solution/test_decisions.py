"""Names, pictures, comparisons of policies, and what a solution remembers."""

import warnings
from dataclasses import replace
from pathlib import Path

import kinds
import numpy as np
import pytest
import torch
from helpers import Bowl, Wander, quick_solve

import hjb_lightning as hjb
from hjb_lightning.cli import main
from hjb_lightning.verify.verdict import Report


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ({"states": ["a"]}, "1 names, and the problem needs 2"),
        ({"states": {"a", "b"}}, "list of names"),
        ({"states": ["a", "value"]}, "'value' is taken"),
        ({"states": ["a", "b"], "actions": "a"}, "'a' is taken"),
        ({"states": ["a", "t"], "horizon": 1.0}, "'t' is taken"),
    ],
)
def test_bad_names_are_refused(names, words):
    with pytest.raises((TypeError, ValueError), match=words):
        kinds.stated(hjb.Ball(2), hjb.Reals(1), **names)


def test_names_reach_messages_files_pictures_and_notebooks(capsys):
    names, walls = {"states": ["<b>$\\a$"], "actions": ["push"]}, {"boundary": hjb.Reflect()}
    broken = {"running_cost": lambda self, x, u: (x[:, 0] - 0.5).log()}
    with pytest.raises(ValueError, match=r"at <b>.* = 0\.\d+, push = "):
        quick_solve(
            kinds.stated(kinds.LINE, hjb.Reals(1), discount=1, methods=broken, **names, **walls)
        )
    problem = kinds.stated(kinds.LINE, hjb.Reals(1), discount=1, **names, **walls)
    solution = hjb.solve(problem, iterations=1, logger=False, default_root_dir=".")
    assert {"Inspecting Mine.", "Checking the solution by simulation."} < {
        *capsys.readouterr().err.splitlines()
    }
    loaded = hjb.load(*Path("runs").glob("*/solution.hjb"))
    assert loaded.report == solution.report and repr(loaded.domain) == repr(kinds.LINE)
    assert "near <b>$\\a$ = " in replace(loaded.report, control_error=1.0).advice
    assert "&lt;b&gt;" in loaded._repr_html_() and "<b>" not in loaded._repr_html_()
    figure = loaded.plot(path="named.png")  # as a formula, the name would not parse
    assert [axes.get_title() for axes in figure.axes] == ["V", "push"]


def test_a_damaged_report_is_noticed():
    with pytest.raises((TypeError, ValueError)):
        Report.from_data(dict.fromkeys(list(Report.__annotations__)[:9], "text"))


def test_a_curve_and_a_map_hold_the_solution(named):
    line = named.plot("s", q=[0.2, 0.4], s=(0, 0.5), show="hedge").axes[0].lines[1]
    x, u = line.get_data()
    assert 0 < x.min() < x.max() < 0.5 and line.get_label() == "q = 0.4"
    assert u == pytest.approx(named.control(np.column_stack([0 * x + 0.4, x]))[:, 1])
    axes = named.plot("s", "q").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("s", "q")
    corner = 1 - 1 / 120  # the first row is the lowest q, and its last cell the highest s
    assert axes.images[0].get_array()[0, -1] == pytest.approx(named.value([-corner, corner]))


@pytest.mark.parametrize(
    ("axes", "more", "words"),
    [
        (["qq"], {}, "Did you mean q"),
        (["q", "q"], {}, "different axes"),
        (["q"], {"q": 0.5}, "takes a range"),
        (["q"], {"s": 7}, "No point"),
        ([], {"show": "eror"}, "Did you mean error"),
    ],
)
def test_a_bad_picture_is_explained(named, axes, more, words):
    with pytest.raises(ValueError, match=words):
        named.plot(*axes, **more)


def test_the_picture_of_the_error_shows_a_known_one():
    # A V that is too high by a constant meets the equation, and misses only g.
    problem = Wander(hjb.Box([-1], [1]))
    solution = quick_solve(problem, effort="quick")
    solution.snapshot.networks.value.offset += 0.05
    error, paths = solution.plot(show=["error", "paths"]).axes
    assert np.median(error.lines[0].get_ydata()) == pytest.approx(0.05, rel=0.05)
    assert {round(abs(line.get_ydata()[-1]), 6) for line in paths.lines} == {1}


def test_the_command_draws_from_a_file(saved, capsys):
    assert main(["plot", saved, "v.svg", "--axes", "x_1", "--at", "x_0=0,0.5"]) == 0
    assert "x[0] = 0.5" in Path("v.svg").read_text()
    assert main(["plot", saved, "e.png", "--show", "error"]) == 2
    assert "--config" in capsys.readouterr().err and not Path("e.png").exists()


def test_policies_are_compared_on_the_same_noise():
    # A steady u = c changes no path, and costs 1 + c² for a mean time of 1/2.
    solution = quick_solve(Wander(), iterations=10)
    idle, busy = (solution.simulate([0, 0], paths=200, policy=lambda x, c=c: c) for c in (0, 0.5))
    assert abs(idle.mean - 0.5) < 3 * idle.standard_error < 0.1
    assert idle.standard_error == pytest.approx(idle.costs.std() / 200**0.5, rel=0.01)
    assert busy.compare(idle) == pytest.approx((idle.mean / 4, idle.standard_error / 4))
    with pytest.raises(ValueError, match="same starts"):
        busy.compare(solution.simulate([0.1, 0], paths=200, max_steps=1))


@pytest.mark.slow
def test_the_noise_stays_common_when_policies_move_the_state(solved):
    best = solved.simulate([0.3, 0.0], paths=100)
    contrary = solved.simulate([0.3, 0.0], paths=100, policy=lambda x: -solved.control(x) / 2)
    loss = best.compare(contrary)
    assert loss.mean > 2 * loss.standard_error
    assert loss.standard_error < np.hypot(best.standard_error, contrary.standard_error) / 1.5
    with pytest.warns(UserWarning, match="not this policy's cost"):
        twin = solved.simulate([0.3, 0.0], paths=100, policy=solved, max_steps=3)
    assert twin.paths[7] == pytest.approx(best.paths[7][:4])
    with pytest.raises(ValueError, match="shape"):
        solved.simulate([0.3, 0.0], policy=lambda x: x[:, [0, 1, 1]])


def test_a_query_outside_warns_once(saved):
    solution = hjb.load(saved)
    within = hjb.Solution(replace(solution.snapshot, region=hjb.Ball(2, 0.5)))
    within.save("within.hjb")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution.value([1 + 1e-8, 0.0]), solution.value([2.0, 0.0]), solution.control([3.0, 0.0])
        hjb.load("within.hjb").gradient([[0.1, 0.1], [0.4, 0.4]])
    domain, region = (str(one.message) for one in caught)
    assert "[2.0, 0.0] lies outside the domain" in domain and caught[0].filename == __file__
    assert "[0.4, 0.4] lies outside the region" in region
    x = torch.zeros(3, 2)
    assert torch.equal(torch.func.vmap(hjb.load(saved).value)(x), solution.value(x))


def test_an_untrained_network_is_never_used_silently():
    problem, x = hjb.benchmarks.LQR(2), torch.tensor([[0.3, -0.4]])
    quick_solve(problem, learn="critic", iterations=2).save("critic.hjb")
    with pytest.warns(UserWarning, match="actor was not trained"):
        assert torch.allclose(hjb.load("critic.hjb").control(x), problem.exact_control(x))
    with pytest.warns(UserWarning, match="actor was not trained"):
        run = hjb.load("critic.hjb").simulate(x, problem, max_steps=1)
    assert run.controls[0] == pytest.approx(problem.exact_control(x).numpy())
    with pytest.warns(UserWarning, match="V was not trained"):
        quick_solve(problem, learn="actor", iterations=1).value(x)


@pytest.mark.parametrize(
    ("given", "meant"), [("tol", "tolerance"), ("max_iter", "iterations"), ("efort", "effort")]
)
def test_a_misspelt_setting_gets_the_nearest(given, meant):
    with pytest.raises(TypeError, match=f"Did you mean {meant}"):
        hjb.solve(Bowl(), **{given: 1})

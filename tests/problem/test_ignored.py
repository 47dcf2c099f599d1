import pytest
from chain import Chain
from helpers import quick_solve, variant
from merton import Merton

import hjb_lightning as hjb
from benchmarks.problems.further import PROBLEMS
from hjb_lightning.problem.ignored import ignored


@pytest.mark.parametrize(
    ("name", "member", "remedy"),
    [
        ("exact_values", lambda self, points: 0, "Did you mean exact_value"),
        ("discount_rate", lambda self, x: 1, "Did you mean discount"),
        ("terminal_cost", lambda self, x: 1, "horizon=T"),
        ("salvage", lambda self, x: 1, "The solver calls"),
        ("hazard", staticmethod(lambda x: 1), "The solver calls"),
        ("discount", lambda self, x: 1, "overrides it"),
        ("gamma", 0.1, "discount="),
        ("discount_factor", 0.95, "discount="),
        ("maximise", True, "maximize=True"),
        ("horizon", 5.0, "keyword arguments"),
    ],
)
def test_what_nothing_reads_is_named(name, member, remedy):
    problem = variant(discount=0)
    setattr(type(problem), name, member)
    with pytest.warns(UserWarning, match=f"Mine.{name} is ignored.*{remedy}"):
        quick_solve(problem, iterations=1)


def test_what_the_class_itself_reads_is_not():
    problem = variant(
        discount=0,
        gamma=2.0,
        horizon=1.0,
        wind=lambda self, x: self.gamma * x,
        drift=lambda self, x, u: sum(self.wind(x) / self.horizon for _ in range(2)),
        plot=lambda self, path: None,
        _spare=lambda self, x: x,
    )
    shipped = [
        kind() for kind in (Chain, Merton, hjb.benchmarks.Ridges, hjb.benchmarks.LQR, *PROBLEMS[:4])
    ]
    assert [found for one in (problem, *shipped) for found in ignored(one)] == []

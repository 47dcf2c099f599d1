from dataclasses import replace

import pytest
import torch
from helpers import paper_scheme, paths_of, prepared

from hjb_lightning import parts
from hjb_lightning.benchmarks import LQR, Eikonal


def costs_and_slope(problem, scheme):
    """Of each path under a linear policy, and their sum's derivative by its gain."""
    gain = torch.tensor(-0.5, dtype=torch.float64, requires_grad=True)
    equation, paths = paths_of(problem, lambda x: gain * x, scheme)
    costs = paths.running_cost(equation) + paths.end_discount * paths.end.square().sum(-1)
    shocks = paths.total(paths.shock[:, 0])
    return costs.detach(), torch.autograd.grad(costs.sum(), gain)[0], shocks.detach(), paths.exited


@pytest.mark.slow
def test_compiled_paths_are_the_plain_ones():
    scheme = paper_scheme(10, 0.2, 64)
    plain = costs_and_slope(LQR(2), scheme)
    assert plain[-1].any() and not plain[-1].all()
    torch.testing.assert_close(costs_and_slope(LQR(2), replace(scheme, compiled=True)), plain)


@pytest.mark.parametrize(("rule", "horizon"), [(parts.AdaptiveStep, 0.2), (parts.NaiveStep, 200)])
def test_strides_may_be_cut_short(rule, horizon):
    """By a count of steps that is no multiple of theirs, or when all paths have left."""
    scheme = paper_scheme(7, horizon, 64, rule)
    with torch.compiler.set_stance(force_backend="eager"):
        found = costs_and_slope(Eikonal(2), replace(scheme, compiled=True))
    torch.testing.assert_close(found, costs_and_slope(Eikonal(2), scheme))


def test_what_cannot_be_compiled_is_told_with_a_remedy_that_works(monkeypatch):
    def branching(x):
        return x if x.abs().sum() > 0 else -x

    scheme = replace(paper_scheme(5, 0.2, 8), compiled=True)
    with pytest.raises(ValueError, match=r"do not branch on values.*TORCH_COMPILE_DISABLE=1"):
        paths_of(LQR(2), branching, scheme)
    monkeypatch.setenv("TORCH_COMPILE_DISABLE", "1")
    paths = paths_of(LQR(2), branching, scheme)[1]
    assert torch.equal(paths.u, paths.x)


def test_least_squares_are_not_compiled():
    with pytest.raises(ValueError, match="compiled is for gradient steps"):
        prepared(LQR(2), critic=parts.Critic(network=parts.Wide(), compiled=True))

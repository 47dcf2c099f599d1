"""Each drawn answer solves its disguised equation. Autograd checks it, and not the solver."""

from dataclasses import replace

import pytest
import torch
from helpers import generator

from benchmarks.fresh import draw, further
from benchmarks.fresh.known import At, stated
from hjb_lightning.networks.value import KnownValue
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.recursion import around
from hjb_lightning.solvers.least_squares.offers import best_offer
from hjb_lightning.solvers.residual import summands_under

SEED, COUNT = 0, 120  # no score is ever reported on this seed


def hamiltonian(known, x, at):
    """As a function of u, the equation's left side and the size of its terms."""
    x, t = x.clone().requires_grad_(), at.t.clone().requires_grad_()
    value = known.value(x, at._replace(t=t))
    slope, ageing = torch.autograd.grad(value.sum() + 0 * t.sum(), (x, t), create_graph=True)
    rows = [
        torch.autograd.grad(one.sum() + 0 * x.sum(), x, retain_graph=True)[0] for one in slope.T
    ]
    hessian, x, switching = torch.stack(rows, 1), x.detach(), 0 * value
    for regime in range(0 if known.rates is None else len(known.rates)):
        there = known.value(x, at._replace(regime=0 * at.regime + regime))
        switching = switching + known.rates[at.regime, regime] * there

    def left_side(u):
        noise = known.diffusion(x, u, at)
        terms = [
            ageing,
            (known.drift(x, u, at) * slope).sum(-1),
            (hessian @ noise * noise).sum((1, 2)) / 2,
            known.cost(x, u, at),
            -known.rate(x, at) * value - (known.average or 0.0),
            switching,
        ]
        terms = torch.stack(terms).detach()
        return terms.sum(0), terms.abs().sum(0).mean()

    return left_side


def worst_fault(known):
    """The largest relative residual, or gain from another control, or excess of V over ψ."""
    x, at = known.somewhere(40, random := generator())
    at_control, best = hamiltonian(known, x, at), known.control(x, at)
    residual, size = at_control(best)
    faults = [residual.abs() / size]
    if known.stopping_cost:
        value = known.value(x, at)
        gap = (known.stopping_cost(x, at) - value) / value.abs().mean()
        faults = [torch.minimum(residual / size, gap).abs()]
    for spread in (1e-2, 1e-1, 1, 3) if best.numel() else ():
        tried = best + spread * best.abs().mean(0) * torch.randn(best.shape, generator=random)
        tried = tried.clamp(known.controls.low, known.controls.high).lerp(best, 1e-3)
        if known.choices is not None:
            tried = known.choices[torch.randint(3, (len(x),), generator=random)]
        faults.append((residual - at_control(tried)[0]) / size)
    return torch.cat(faults).max().item()


@pytest.mark.parametrize("number", range(COUNT))
def test_a_drawn_answer_solves_its_equation(number):
    assert worst_fault(draw.drawn(SEED, number)[0]) < 1e-6


@pytest.mark.parametrize("number", range(12))
def test_a_further_answer_solves_the_equation_that_is_stated(number):
    """By the package's own residual, which the closed forms of `tests/solvers` vouch for."""
    known, sign = further.drawn(SEED, number)
    equation, scales = examine(stated(known, sign), torch.float64)
    x, at = known.somewhere(40, generator())
    u, y = known.control(x, at), torch.column_stack([x, *[at.t] * bool(known.horizon)])
    value = KnownValue(lambda y: known.value(y[:, : known.dim], known_at(y)))

    def known_at(y):
        t = y[:, -1] if known.horizon else 0 * y[:, 0]
        return At(t, 0 * t.long(), 0 * t + 1)

    if known.opponent:
        way, price = known.opponent
        answer = value.gradient(y)[:, : known.dim] @ way / price
        u = torch.column_stack([u, answer.clamp(-1, 1)])
    if known.jump:  # so that V is read wherever it lands
        equation.space = equation.stated_domain
    with torch.no_grad():
        terms = summands_under(around(equation, value), value, y, u if u.numel() else 0 * y[:, :1])
        faults = terms.residual / torch.stack(terms).abs().sum(0).mean()
        if known.move:
            gaps = best_offer(equation, scales, value, y).offer.gap / value(y).std()
            faults = faults.minimum(gaps)
    assert faults.abs().max() < 1e-3


def test_a_wrong_answer_does_not():
    known = draw.drawn(SEED, 8)[0]  # regimes, which always have a control
    assert worst_fault(replace(known, value=lambda *given: 1.001 * known.value(*given))) > 1e-4
    assert worst_fault(replace(known, control=lambda *given: 1.1 * known.control(*given))) > 1e-4


def test_those_draws_hold_every_family_and_disguise():
    drawn = [draw.drawn(SEED, number)[0] for number in range(COUNT)]
    told = " ".join(word for known in drawn for word in known.story)
    words = "regulator regimes tracking backward choices geometric mixture perpetual abandoning"
    words += " Merton saving beside dummy moved clock bent stretched prices shear rotation warp"
    assert [word for word in words.split() if word not in told] == []
    assert min(known.dim for known in drawn) == 1 and 28 <= max(known.dim for known in drawn) <= 32


@pytest.mark.parametrize("number", range(30))
def test_the_stated_problem_has_the_answers_data_at_its_walls_and_its_end(number):
    known, sign = draw.drawn(SEED, number)
    problem, truth = stated(known, sign), known.truth(sign)
    assert problem.domain.contains(truth.x).all()
    _, at = known.somewhere(20, generator())
    if known.walls in ("exit", "reflect"):
        walls = problem.domain.sample_boundary(20, generator())
        width = problem.domain.frame()[1].min()
        assert problem.domain.signed_distance(walls).abs().max() < 1e-9 * width
    if known.walls == "exit":
        assert torch.equal(problem.boundary_cost(walls, *at), sign * known.value(walls, at))
    if known.horizon:
        x, late = truth.x[:20], at._replace(t=0 * at.t + known.horizon * (1 - 1e-12))
        near_end = sign * known.value(x, late)
        assert (problem.terminal_cost(x, *at) - near_end).abs().max() < 1e-4 * near_end.abs().max()
    if known.dim <= 4:
        examine(problem, torch.float64)

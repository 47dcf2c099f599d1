import pytest
import torch
from helpers import generator

from hjb_lightning.benchmarks import LQR, Eikonal, Ridges, SteepRim, VanDerPol, VariableDiffusionLQR
from hjb_lightning.networks.value import KnownValue
from hjb_lightning.problem.equation import Equation

PROBLEMS = [
    *(
        family(dim)
        for family in (LQR, Eikonal, VariableDiffusionLQR, Ridges, SteepRim)
        for dim in (5, 10, 20)
    ),
    *(VanDerPol(dim) for dim in (2, 4, 10, 20)),
    LQR(3, p=2.0, q=0.5, beta=1.5, discount=0.3, radius=2.0),
    VariableDiffusionLQR(3, epsilon=0.3, q=0.5, beta=1.5, discount=0.3, radius=2.0),
    VanDerPol(6, a=0.7, epsilon=0.3, q=2.0, discount=0.3, radius=2.0),
    Eikonal(3, a2=2.0, a3=0.3, radius=2.0),
]


@pytest.mark.parametrize(
    "problem", PROBLEMS, ids=lambda problem: f"{type(problem).__name__}{problem.domain.dim}"
)
def test_the_exact_solution_solves_its_equation(problem):
    equation, x = Equation(problem, torch.float64), problem.domain.sample(50, generator())
    value, gradient, hessian = KnownValue(problem.exact_value).hessian(x)

    def hamiltonian(u):
        diffusion = (equation.diffusion(x, u) ** 2 * hessian.diagonal(dim1=1, dim2=2)).sum(-1) / 2
        return diffusion + (equation.drift(x, u) * gradient).sum(-1) + equation.running_cost(x, u)

    best = problem.exact_control(x).requires_grad_()
    assert (hamiltonian(best) - problem.discount * value).abs().max() < 1e-11

    (slope,) = torch.autograd.grad(hamiltonian(best).sum(), best)
    assert (problem.controls.project(best - slope) - best).abs().max() < 1e-11
    rival = problem.controls.project(best + 0.3 * torch.randn(best.shape, generator=generator(1)))
    assert (hamiltonian(rival) > hamiltonian(best)).all()

    boundary = problem.domain.sample_boundary(50, generator())
    assert (problem.exact_value(boundary) - problem.boundary_cost(boundary)).abs().max() < 1e-12


def test_van_der_pol_matches_the_papers_formula_for_v():
    x = torch.tensor([[1.0, 2.0, 3.0, 4.0, 5.0, 6.0]], dtype=torch.float64)
    coupled = (3 * 1 + 1 * 2 + 2 * 3) + (4 * 5 + 5 * 6 + 6 * 4)
    assert VanDerPol(6).exact_value(x).item() == pytest.approx(91 - 0.1 * coupled)

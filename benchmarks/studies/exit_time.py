"""Which gradients see that the exit time depends on the control?

python -m benchmarks.studies.exit_time [--seed 11]

For dX = u dt + dW on (-1, 1), with f = 1 and g = 0, the cost is the exit time itself. Each row
estimates the derivative of its mean, from uniform starts, by a constant control at u = 1.
"""

import argparse

import torch

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.simulate.rollout import rollout
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.solvers.residual import hamiltonian

STEP, STEPS, BATCHES, PATHS = 0.004, 2000, 10, 4000  # the paper's Δt, until nearly all have left
QUIET = {"check": False, "logger": False, "enable_progress_bar": False}


class Leaving(hjb.Problem):
    def __init__(self, cost=lambda x: 1):
        super().__init__(hjb.Box([-1], [1]), hjb.Reals(1))
        self.cost = cost

    def drift(self, x, u):
        return u

    def diffusion(self, x, u):
        return 1.0

    def running_cost(self, x, u):
        return self.cost(x)

    def boundary_cost(self, x):
        return 0


def mean_exit_time(x, speed):
    left_first = ((-2 * speed * x).exp() - (-2 * speed).exp()) / (2 * (2 * speed).sinh())
    return (1 - x - 2 * left_first)[:, 0] / speed


def slope(total, speed):
    return torch.autograd.grad(total, speed, materialize_grads=True)[0].item()


def by_hamiltonian(module, solution, x, seed):
    """The integral along paths of ∂H/∂u, which the default actor descends, as a second cost."""
    value = solution.snapshot.networks.value

    def steepness(x):
        with torch.enable_grad():
            u = torch.ones_like(x, dtype=torch.float64, requires_grad=True)
            at = hamiltonian(module.equation, module.scales, value, x.detach().double(), u)
            return torch.autograd.grad(at(u).sum(), u)[0][:, 0].to(x)

    integral = hjb.solve(Leaving(steepness), policy=torch.ones_like, seed=seed, **QUIET)
    return integral.value(x).mean().item()


def by_paths(module, rule, generator):
    """Autodiff through the paper's paths, which end in the exact V: a mean and its error."""
    scheme = Scheme(PATHS, STEPS, parts.Uniform(), rule, parts.LastInside(), parts.Normal())
    equation, found = module.equation, []
    for _ in range(BATCHES):
        speed = torch.ones((), dtype=torch.float64, requires_grad=True)
        draw = scheme.draw(equation.space, 1, generator).to(torch.float64, "cpu")
        paths = rollout(equation, module.scales, speed.expand_as, scheme, draw)
        found.append(
            slope((paths.end_time + mean_exit_time(paths.end, speed.detach())).mean(), speed)
        )
    found = torch.tensor(found)
    return f"{found.mean():.4f} ± {found.std() / BATCHES**0.5:.4f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=11)
    seed = parser.parse_args().seed
    x = (torch.arange(4000, dtype=torch.float64)[:, None] + 0.5) / 2000 - 1
    speed = torch.ones((), dtype=torch.float64, requires_grad=True)
    print(f"| Exact | {slope(mean_exit_time(x, speed).mean(), speed):.6f} |")
    solution = hjb.solve(Leaving(), policy=torch.ones_like, seed=seed, **QUIET)
    module = hjb.ActorCritic(Leaving())
    module.prepare()
    print(f"| The default critic and actor | {by_hamiltonian(module, solution, x, seed):.6f} |")
    generator = torch.Generator().manual_seed(seed)
    for rule in parts.AdaptiveStep(STEP * STEPS), parts.NaiveStep(STEP * STEPS):
        print(f"| {type(rule).__name__} | {by_paths(module, rule, generator)} |", flush=True)


if __name__ == "__main__":
    main()

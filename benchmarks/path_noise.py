"""How noisy is the paper's actor gradient when the control acts on σ?

python benchmarks/path_noise.py [--seed 11]

Each path gets a gain on each entry of the exact control, and ends in the exact V. The figure is
the standard deviation of the cost's gradient by a gain, over the cost's curvature: the relative
error of that gain, if it were learned from one path.
"""

import argparse
import os

import torch

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.benchmarks import VariableDiffusionLQR, published
from hjb_lightning.paths.rollout import rollout
from hjb_lightning.paths.scheme import Scheme

PATHS = 4000
NUDGE = 0.2  # of the gains, for the curvature


def noise(dim, epsilon, seed):
    problem = VariableDiffusionLQR(dim, epsilon)
    module = hjb.ActorCritic(problem, normalize=False)
    module.prepare()
    rule, steps = parts.AdaptiveStep(0.2, 2**0.5), 50 if dim <= 5 else 100
    # In strides the batch keeps its rows, so that each path keeps its gains.
    scheme = Scheme(PATHS, steps, parts.Uniform(), rule, parts.LastInside(), parts.Normal(), True)
    draw = scheme.draw(module.equation.space, dim, torch.Generator().manual_seed(seed))

    def gradient(gain):
        gains = torch.full((PATHS, dim), gain, requires_grad=True)
        paths = rollout(
            module.equation, module.scales, lambda x: gains * problem.exact_control(x), scheme, draw
        )
        cost = paths.running_cost(module.equation)
        cost = cost + paths.end_discount * problem.exact_value(paths.end)
        return torch.autograd.grad(cost.sum(), gains)[0]

    at_best = gradient(1.0)
    return at_best.std() / ((gradient(1 + NUDGE) - at_best).mean() / NUDGE)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=11)
    seed = parser.parse_args().seed
    for dim in 5, 10, 20:
        authors = published.AUTHORS_EPSILON[f"lqr_variable_diffusion_{dim}d"]
        figures = (f"ε = {one}: {noise(dim, one, seed):.1f}" for one in (0, authors, -1))
        print(f"{dim}d", *figures, sep="   ", flush=True)


if __name__ == "__main__":
    os.environ["TORCH_COMPILE_DISABLE"] = "1"  # compiling would take longer than the paths
    main()

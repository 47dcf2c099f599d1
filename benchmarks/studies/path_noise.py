"""How much of u's error does the noise of the paper's actor gradient explain?

python -m benchmarks.studies.path_noise van_der_pol_10d … [--scale paper] [--epsilon 0.1]
    [--seed 11] [--loss VRPathGradient]

Each path gets a gain on each entry of the exact control, and ends in the exact V. The noise is
the standard deviation of the cost's gradient by a gain, over the cost's curvature: the relative
error of that gain, if it were learned from one path.

The actor's network then regresses on the exact control plus that noise, with the scale's batch,
rates and iterations. This leaves out the critic and the paths, so it takes minutes, not hours.
"""

import argparse
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import torch
import yaml

from hjb_lightning.benchmarks import published
from hjb_lightning.cli.program import Program
from hjb_lightning.networks.value import KnownValue, PairedValue
from hjb_lightning.paper.experiments import SCALES, Experiment
from hjb_lightning.simulate.rollout import rollout

PATHS = 8000  # the gradient's tails are heavy
NUDGE = 0.2  # of the gains, for the curvature
ROWS = 256  # of a regression's batch, with the noise reduced to match the actor's larger one
POINTS = 200_000


def prepared(settings):
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder, "run.yaml")).write_text(yaml.safe_dump(settings))
        module = Program(["--config", str(config)]).model
    module.prepare()
    return module


def noise(module, generator):
    problem, equation = module.problem, module.equation
    # In strides the batch keeps its rows, so that each path keeps its gains.
    scheme = replace(module.plan.actor.scheme, paths=PATHS, compiled=True)
    draw = scheme.draw(equation.space, module.scales.noise_dim, generator).to(torch.float32, "cpu")
    # The slope is differentiable in x, as the critic's G is.
    slope = torch.func.grad(lambda x: problem.exact_value(x).sum())
    value = PairedValue(KnownValue(problem.exact_value), slope)

    def gradient(gain):
        gains = torch.full((PATHS, problem.controls.dim), gain, requires_grad=True)
        paths = rollout(
            equation, module.scales, lambda x: gains * problem.exact_control(x), scheme, draw
        )
        cost = module.plan.actor.loss.costs(equation, value, paths)
        return torch.autograd.grad(cost.sum(), gains)[0]

    at_best = gradient(1.0)
    return float(at_best.std() / ((gradient(1 + NUDGE) - at_best).mean() / NUDGE))


def regression_error(module, level, iterations, generator):
    actor, x = module.plan.actor, module.problem.domain.sample(POINTS, generator).float()
    u = module.problem.exact_control(x)
    spread = level * u.square().mean().sqrt() * (ROWS / actor.scheme.paths) ** 0.5
    network = actor.network.build(x.shape[1], x.shape[1], u.shape[1], generator)
    optimizer = actor.optimizer.build(network.parameters())
    for iteration in range(iterations):
        rows = torch.randint(POINTS, (ROWS,), generator=generator)
        target = u[rows] + spread * torch.randn(u[rows].shape, generator=generator)
        optimizer.param_groups[0]["lr"] = actor.optimizer.rate_at(iteration, iterations)
        optimizer.zero_grad()
        (network(x[rows]) - target).square().mean().backward()
        optimizer.step()
    with torch.no_grad():
        return float((network(x) - u).norm() / u.norm())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    # The Eikonal equation's u has length 1, so it has no gain to learn.
    names = [name for name in published.BENCHMARKS if "eikonal" not in name]
    parser.add_argument("benchmarks", nargs="+", choices=names)
    parser.add_argument("--scale", choices=list(SCALES), default="paper")
    parser.add_argument("--epsilon", type=float)
    parser.add_argument(
        "--loss", choices=["PathGradient", "VRPathGradient"], default="PathGradient"
    )
    parser.add_argument("--seed", type=int, default=11)
    options = parser.parse_args()
    for name in options.benchmarks:
        experiment = Experiment(
            name, published.BENCHMARKS[name], epsilon=options.epsilon, actor_loss=options.loss
        )
        settings = experiment.configure(SCALES[options.scale])[1]
        module, generator = prepared(settings), torch.Generator().manual_seed(options.seed)
        level = noise(module, generator)
        error = regression_error(module, level, settings["trainer"]["max_steps"], generator)
        print(f"{name}: noise {level:.1f}, u {error:.2e}, paper {experiment.errors[1]:.2e}")


if __name__ == "__main__":
    os.environ["TORCH_COMPILE_DISABLE"] = "1"  # compiling would take longer than the paths
    main()

"""What each departure from the paper is worth: the gradient recipe with one part put back."""

import time

import torch

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.simulate.starts import toward_center

ITERATIONS = 500
ADAM = parts.Adam([1e-2, 1e-3, 1e-4], [250, 375])
SAMPLED = {"loss": parts.VRLSTD(), "step_rule": parts.ScaledStep(0.02), "steps": 8}
PATHS = {"loss": parts.PathGradient(), "step_rule": parts.ScaledStep(0.02), "steps": 8}
# For each row, the critic's settings and the actor's.
ROWS = {
    "Nothing": ({"starts": parts.Mixed()}, {}),
    "Adam": ({"optimizer": ADAM}, {"optimizer": ADAM}),
    "No local residual": ({"loss": parts.ItoTD(residual_weight=0)}, {}),
    "VR-LSTD": (SAMPLED, {}),
    "VR-LSTD and the ReLU network": (SAMPLED | {"network": parts.Residual([64, 48])}, {}),
    "The path gradient": ({}, PATHS),
    "Uniform starts": ({"starts": parts.Uniform()}, {"starts": parts.Uniform()}),
    "The paper's steps, exits and increments": (
        {
            "step_rule": parts.AdaptiveStep(0.02),
            "exit_rule": parts.LastInside(),
            "increments": parts.Normal(),
        },
        {},
    ),
}

if __name__ == "__main__":
    problem, generator = hjb.benchmarks.Ridges(10), torch.Generator().manual_seed(1)
    x = problem.domain.sample(10_000, generator)
    inner = toward_center(problem.domain, x, generator)
    print("| Put back | V | V by radius | u | seconds |\n| --- | --- | --- | --- | --- |")
    for name, (critic, actor) in ROWS.items():
        start = time.monotonic()
        solution = hjb.solve(
            problem,
            iterations=ITERATIONS,
            critic=parts.Critic(**critic),
            actor=parts.Actor(**actor),
            logger=False,
            enable_progress_bar=False,
        )
        seconds = time.monotonic() - start
        pairs = [(solution.value(points), problem.exact_value(points)) for points in (x, inner)] + [
            (solution.control(x), problem.exact_control(x))
        ]
        errors = " | ".join(
            f"{(learned - exact).norm() / exact.norm():.1e}" for learned, exact in pairs
        )
        print(f"| {name} | {errors} | {seconds:.0f} |", flush=True)

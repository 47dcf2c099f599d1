import numpy as np
import onnxruntime
import pytest
import torch
from helpers import (
    FIXTURES,
    METHODS,
    Budget,
    generator,
    quick_solve,
    variant,
)

import hjb_lightning as hjb
from benchmarks.problems import ordinary as ordinary_problems
from hjb_lightning import parts
from hjb_lightning.benchmarks import Eikonal
from hjb_lightning.cli import main


def paper_solution():
    network = parts.Residual([8, 8])
    return quick_solve(
        Eikonal(2),
        iterations=3,
        critic=parts.Critic(loss=parts.VRLSTD(), network=network),
        actor=parts.Actor(loss=parts.PathGradient(), network=network, head=parts.UnitBall()),
    )


def door_behind_a_block():
    domain = hjb.Box([0, 0], [1, 2]) - hjb.Box([0.2, 0.5], [0.5, 0.7])
    return variant(domain, boundary_cost=lambda self, x: x[:, 1] > 1.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: hjb.load(FIXTURES / "version_1.hjb"),
        lambda: quick_solve(
            variant(hjb.Ball(3), hjb.Simplex(3)), iterations=20, precision="64-true"
        ),
        lambda: quick_solve(variant(hjb.Box([0, 0], [1, 1]), Budget()), iterations=20),
        paper_solution,
        lambda: quick_solve(ordinary_problems.two_sided_fixed_cost(), iterations=20),
        lambda: quick_solve(door_behind_a_block(), effort="quick", iterations=35),
        lambda: quick_solve(
            variant(hjb.Box([0] * 3, [1] * 3), hjb.Reals(3), boundary_cost=lambda self, x: 0),
            iterations=10,
        ),
    ],
    ids=[
        "log utility",
        "simplex in float64",
        "own set",
        "paper",
        "cells",
        "faces and a cut",
        "corners",
    ],
)
@pytest.mark.slow
def test_exports_agree_with_the_solution(make):
    make().save("solution.hjb")
    solution = hjb.load("solution.hjb")
    assert (
        main(["export", "solution.hjb", "graph.onnx"])
        == main(["export", "solution.hjb", "graph.pt2"])
        == 0
    )
    session, program = (
        onnxruntime.InferenceSession("graph.onnx"),
        torch.export.load("graph.pt2").module(),
    )
    for batch in (1, 50):
        x = solution.snapshot.domain.sample(batch, generator()).to(solution.snapshot.dtype)
        for outputs in (session.run(None, {"x": x.numpy()}), program(x)):
            for method, output in zip(METHODS, outputs, strict=True):
                expected = getattr(solution, method)(x.numpy())
                assert np.asarray(output) == pytest.approx(
                    expected, abs=2e-5 * np.abs(expected).max().item()
                )

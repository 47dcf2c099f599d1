import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import ROOT, generator, quick_solve
from test_inspection import variant
from test_sets import Disc

import hjb_lightning as hjb
from hjb_lightning import files, parts
from hjb_lightning.benchmarks import Eikonal
from hjb_lightning.cli import main
from hjb_lightning.sets.traced import run

FIXTURES = ROOT / "tests" / "fixtures"
METHODS = "value", "control", "gradient"


class Budget(hjb.ControlSet):
    """A user's own set: u₀ + u₁ ≤ 0.1."""

    dim = 2

    def project(self, u):
        return u - (u.sum(-1, keepdim=True) - 0.1).relu() / 2


class Iterated(Budget):
    def project(self, u):
        return super().project(u) if u.sum(-1).max() > 0.1 else u


def test_inputs_keep_their_kind(solved):
    x = [[0.1, 0.2], [0.3, -0.4], [0.0, 0.0]]
    expected = solved.control(torch.tensor(x, dtype=torch.float64))
    for given in (x, np.array(x), np.array(x, np.float32), np.array(x[::-1])[::-1]):
        assert isinstance(solved.control(given), np.ndarray)
        assert solved.control(given) == pytest.approx(expected.numpy(), abs=1e-6)
    assert solved.value(torch.tensor(x).half()).dtype == torch.float16
    assert solved.value(x[0]).shape == () and solved.gradient(x[0]).shape == (2,)
    assert solved.value(np.zeros((0, 2))).shape == (0,)
    with pytest.raises(ValueError, match=r"\(batch, 2\)"):
        solved.value([1.0, 2.0, 3.0])


def test_the_gradient_is_that_of_the_value(solved):
    x = torch.rand(5, 2, generator=generator(), dtype=torch.float64).requires_grad_()
    assert torch.allclose(torch.autograd.grad(solved.value(x).sum(), x)[0], solved.gradient(x))


def test_a_file_evaluates_without_its_problem_or_lightning(solved, saved):
    script = (
        f"import sys, hjb_lightning as h; print(h.load({saved!r}).value([.1, .2]), 'lightning' in "
        "sys.modules)"
    )
    value, imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert (
        float(value) == pytest.approx(solved.value([0.1, 0.2]), rel=1e-12) and imported == "False"
    )


def test_a_users_own_sets_are_stored_as_data():
    solution, x = (
        quick_solve(variant(Disc(2), Budget()), iterations=60),
        torch.randn(50, 2, generator=generator()).double(),
    )
    solution.save("own.hjb")
    loaded = hjb.load("own.hjb")
    assert (
        torch.equal(loaded.control(x), solution.control(x))
        and loaded.control(x).sum(-1).max() < 0.1 + 1e-12
    )
    assert torch.equal(loaded._result.domain.contains(x), x.norm(dim=-1) <= 1)


def test_a_set_that_cannot_be_stored_asks_for_its_problem():
    problem = variant(controls=Iterated())
    solution = quick_solve(problem, iterations=2)
    solution.save("own.hjb")
    assert hjb.load("own.hjb", problem).control([0, 0]) == pytest.approx(solution.control([0, 0]))
    with pytest.raises(ValueError, match=r"load\(path, problem\)"):
        hjb.load("own.hjb").control([0, 0])


def test_a_stored_set_may_only_do_arithmetic():
    with pytest.raises(ValueError, match="may not run"):
        run([{"call": "from_file.default", "with": ["secret"], "options": {}}], torch.zeros(1, 1))


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_bad_files_get_a_clear_error(saved):
    whole = Path(saved).read_bytes()
    Path("cut.hjb").write_bytes(whole[: len(whole) // 2])
    Path("flipped.hjb").write_bytes(whole[:20000] + bytes([whole[20000] ^ 1]) + whole[20001:])
    Path("pickle.hjb").write_bytes(pickle.dumps(Trap()))
    torch.save({"weights": torch.ones(3)}, "foreign.hjb")
    torch.save({"solution": Trap()}, "trap.hjb")
    torch.save(torch.load(saved) | {"format_version": 99}, "newer.hjb")
    torch.save(torch.load(saved) | {"solution": {}}, "hollow.hjb")
    expected = {
        "cut": "truncated",
        "flipped": "damaged",
        "pickle": "not an",
        "foreign": "not an",
        "trap": "plain data",
        "newer": "Upgrade",
        "hollow": "damaged",
    }
    for name, words in expected.items():
        with pytest.raises(ValueError, match=words):
            hjb.load(f"{name}.hjb")
    assert not Path("sprung").exists()
    for missing in ("nothing.hjb", "0" * 32):
        with pytest.raises(FileNotFoundError):
            hjb.load(missing)


def test_a_failed_write_leaves_the_old_file():
    Path("kept").write_text("old")
    with pytest.raises(OSError), files.replacing("kept") as scratch:
        scratch.write_text("half")
        raise OSError
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.parametrize(
    "name",
    [
        "version_1.hjb",
        "version_1_paper.hjb",
        "version_1.ckpt",
        "version_1_5d.ckpt",
        "version_2.hjb",
        "version_2_5d.ckpt",
    ],
)
def test_released_files_still_give_their_numbers(name):
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    for method in METHODS:
        assert getattr(hjb.load(FIXTURES / name), method)(expected["x"]) == pytest.approx(
            np.array(expected[method]), rel=1e-9
        )


def paper_solution():
    network = parts.Residual([8, 8])
    return quick_solve(
        Eikonal(2),
        iterations=3,
        critic=parts.Critic(loss=parts.VRLSTD(), network=network),
        actor=parts.Actor(loss=parts.PathGradient(), network=network, head=parts.UnitBall()),
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: hjb.load(FIXTURES / "version_1.hjb"),
        lambda: quick_solve(
            variant(hjb.Ball(3), hjb.Simplex(3)), iterations=20, precision="64-true"
        ),
        lambda: quick_solve(variant(hjb.Box([0, 0], [1, 1]), Budget()), iterations=20),
        paper_solution,
    ],
    ids=["log utility", "simplex in float64", "own set", "paper"],
)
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
        x = solution._result.domain.sample(batch, generator()).to(solution._result.dtype)
        for outputs in (session.run(None, {"x": x.numpy()}), program(x)):
            for method, output in zip(METHODS, outputs, strict=True):
                expected = getattr(solution, method)(x.numpy())
                assert np.asarray(output) == pytest.approx(
                    expected, abs=2e-5 * np.abs(expected).max().item()
                )

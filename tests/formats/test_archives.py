import pickle
from pathlib import Path

import pytest
import torch
from helpers import (
    Budget,
    Disc,
    Trap,
    generator,
    quick_solve,
    variant,
)

import hjb_lightning as hjb
from hjb_lightning.formats.traced_sets import run


class Iterated(Budget):
    def project(self, u):
        return super().project(u) if u.sum(-1).max() > 0.1 else u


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
    assert torch.equal(loaded.snapshot.domain.contains(x), x.norm(dim=-1) <= 1)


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

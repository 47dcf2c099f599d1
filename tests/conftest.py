import os
from dataclasses import replace

import pytest
import torch
from helpers import Bowl, quick_solve
from hypothesis import settings

import hjb_lightning as hjb
from hjb_lightning.problem.names import Names

settings.register_profile("seeded", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # for the tests that call MLflow themselves
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["CUDA_VISIBLE_DEVICES"] = ""  # the tests expect the CPU's bits; pretend.py has a device


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Each test works in an empty folder, so it gets a store of its own."""
    monkeypatch.chdir(tmp_path)
    for name in ("TRACKING_URI", "EXPERIMENT_ID", "EXPERIMENT_NAME", "RUN_ID"):
        monkeypatch.delenv(f"MLFLOW_{name}", raising=False)


@pytest.fixture(scope="session")
def solved():
    return quick_solve(Bowl(), effort="quick")


@pytest.fixture(scope="session")
def named(solved):
    """The same solution, had its problem named its states and actions."""
    outline = replace(solved.snapshot.outline, names=Names(["q", "s"], ["buy", "hedge"]))
    return hjb.Solution(replace(solved.snapshot, outline=outline), Bowl())


@pytest.fixture
def saved(solved, tmp_path):
    solved.save(tmp_path / "bowl.hjb")
    return str(tmp_path / "bowl.hjb")

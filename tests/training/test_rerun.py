import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import run, same_weights, variant

import hjb_lightning as hjb
from hjb_lightning.formats import archive
from hjb_lightning.training.plan import make_plan
from hjb_lightning.training.rerun import config_text

SCRIPT = """
import numpy as np, torch
import pytest
import hjb_lightning as hjb

class Tilted(hjb.Problem):
    def __init__(self, dim, tilt: torch.Tensor, weights: np.ndarray, label="a: #b", shake=0):
        super().__init__(hjb.Ball(dim), hjb.Reals(dim), 1.0)
        self.tilt, self.weights = tilt + shake * torch.rand(dim), torch.as_tensor(weights)
    def drift(self, x, u): return u + self.tilt
    def diffusion(self, x, u): return 1.0
    def running_cost(self, x, u): return u.square() @ self.weights
    def boundary_cost(self, x): return x[:, 0]

if __name__ == "__main__":
    problem = Tilted(2, torch.tensor([0.1, 0.3]), weights=np.array([1.0, 0.7]), label="1e3")
    critic = hjb.parts.Critic(paths=50, optimizer=hjb.parts.Adam([1e-3, 1e-5], [3]))
    hjb.solve(problem, iterations=5, seed=3, critic=critic, check=False, callbacks=[])
"""


@pytest.mark.slow
def test_the_config_of_a_script_repeats_its_fit():
    Path("tilted.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "tilted.py"], check=True, timeout=300)
    (config,) = Path("mlruns/artifacts").rglob("config.yaml")
    result = run("fit", "--config", config, "--trainer.logger=false")
    assert result.returncode == 0, result.stderr
    first, second = (
        archive.read(path, "checkpoint") for path in Path("mlruns/runs").glob("*/last.ckpt")
    )
    assert same_weights(first["state_dict"], second["state_dict"])


def test_a_config_that_cannot_repeat_the_fit_says_why(monkeypatch):
    Path("tilted.py").write_text(SCRIPT)
    monkeypatch.syspath_prepend(Path.cwd())
    tilted, ones = import_module("tilted").Tilted, (torch.ones(2), np.ones(2))
    changed = hjb.benchmarks.LQR(2)
    changed.q = 3.0
    for problem, words in [
        (variant(), "cannot be imported"),
        (tilted(2, *ones, label=object()), "got more in label"),
        (tilted(2, *ones, shake=1), "draws random numbers"),
        (changed, "changed afterwards"),
    ]:
        request = hjb.ActorCritic(problem).request
        state = torch.get_rng_state()
        text = config_text(request, make_plan(request), {}, None)
        assert words in text.splitlines()[0] and "problem" not in yaml.safe_load(text)["model"]
        assert torch.equal(state, torch.get_rng_state())

import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import generator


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

"""`make gpu-check`, on the pretend device."""

import sys
from contextlib import contextmanager

import pretend
import pytest
import torch

from benchmarks import device


@contextmanager
def pretended(**changes):
    with pretend.accelerator() as (_, options):
        yield options | changes


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in device.CASES if name != "whole, large"])
def test_each_case_agrees_without_mlflow(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "mlflow", None)
    ((passed, row),) = device.compare({name: device.CASES[name]}, pretended)
    assert passed, row


def test_another_result_or_an_error_fails_its_case():
    make = device.entry("scrap")
    cases = {"wrong": device.Case(make), "broken": device.Case(make, {"effort": "none"})}
    wrong, broken = device.compare(cases, lambda: pretended(iterations=1))
    assert not wrong[0] and "DIFFERS" in wrong[1]
    assert not broken[0] and "ValueError" in broken[1]


def test_it_says_so_if_there_is_no_gpu():
    assert not torch.cuda.is_available()
    with pytest.raises(SystemExit, match="no CUDA device"):
        device.main([])

import io
import sys
from contextlib import suppress

import pytest

import hjb_lightning as hjb
from hjb_lightning.cli import COMMANDS, main


def narrow_output(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    return lambda: sys.stdout.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1251", "cp1252", "ascii"])
@pytest.mark.parametrize("command", COMMANDS)
def test_help_spells_out_what_the_output_lacks(monkeypatch, encoding, command):
    printed = narrow_output(monkeypatch, encoding)
    with suppress(SystemExit):
        main([command, "--help"])
    assert "usage" in printed() and "\\u" not in printed()


def test_a_fit_from_python_prints_its_summary(monkeypatch):
    printed = narrow_output(monkeypatch, "cp1251")
    hjb.solve(hjb.benchmarks.LQR(2), iterations=2, logger=False, check=True)
    assert "Relative L^2 errors" in printed() and "Verdict" in printed()

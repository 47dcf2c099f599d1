"""The runner, its files, and the manual's tables."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import ROOT

from benchmarks import manual, registry, reports, running
from benchmarks.__main__ import main
from benchmarks.entry import Truth
from benchmarks.problems.writing import INTERVAL, written


def measured(entry, **options):
    job = running.Job(entry.name, 0, "quick", 1e6, **options)
    return {name: item for part in running.measure(entry, job) for name, item in part.items()}


def with_value_times(entry, factor):
    def truth(problem):
        found = Truth(*entry.truth(problem))
        return found._replace(value=factor * found.value)

    return replace(entry, truth=truth)


@pytest.mark.slow
def test_an_outcome_follows_from_the_error_and_the_verdict():
    entry = registry.find("wiggle")
    right, wrong = measured(entry, stages=True), measured(with_value_times(entry, 1.01))
    assert (right["outcome"], wrong["outcome"]) == ("right, called good", "wrong, called good")
    assert wrong["value_error"] == pytest.approx(0.01 / 1.01, rel=0.05)
    assert right["stages"][0]["outcome"] == "wrong, flagged"
    assert running.outcome(True, "unsure") == "right, called poor"
    assert not entry.is_right(float("nan"), None) and not entry.is_right(0.0, float("nan"))


def test_a_refusal_is_right_only_where_there_is_no_answer():
    entry = replace(
        registry.find("wiggle"), problem=lambda: written(INTERVAL, sigma=1, f=1, discount=-5)
    )
    assert measured(entry)["outcome"] == "refused"
    assert measured(replace(entry, truth=None))["outcome"] == "right, called good"


def test_the_worst_point_and_a_control_that_jumps(solved):
    x = torch.linspace(-0.9, 0.9, 200).double().view(100, 2)
    value, control = solved.value(x), solved.control(x)
    value[0], control[:3] = 2 * value[0], -control[:3]
    entry = replace(registry.find("wiggle"), worst=True, jumps=True)
    assert entry.errors(solved, Truth(x, value, control)) == pytest.approx((0.5, 0.03))


def test_every_entry_can_be_stated_and_selected():
    for name in registry.select(["*"]):
        assert registry.find(name).problem().domain.dim >= 1
    assert registry.select(["put_?d", "smooth", "put_1d"])[:3] == ["put_1d", "put_5d", "scrap"]
    with pytest.raises(ValueError, match="Did you mean options"):
        registry.select(["optoins"])


@pytest.mark.slow
def test_a_run_is_resumed_ends_what_takes_too_long_and_is_compared(tmp_path):
    def score(*arguments):
        command = [sys.executable, "-m", "benchmarks", "run", "--effort=quick", *arguments]
        done = subprocess.run(
            [*command, "--output", tmp_path / "a.jsonl"], cwd=ROOT, text=True, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        return {result["name"]: result for result in running.read(tmp_path / "a.jsonl")}

    first = score("wiggle")
    second = score("wiggle", "put_100d", "--limit=0.5")
    assert second["wiggle"] == first["wiggle"] and first["wiggle"]["outcome"] == running.OUTCOMES[0]
    assert (second["put_100d"]["outcome"], second["put_100d"]["states"]) == ("refused", 100)
    with pytest.raises(ValueError, match="Name another --output"):
        running.run([], tmp_path / "a.jsonl", "another engine", 1, print)


def test_two_files_are_compared(capsys):
    def write(path, *rows):
        shared = {"seed": 1, "effort": "default", "kind": "exits", "seconds": 4, "fit_seconds": 2}
        names = "name", "outcome", "value_error"
        lines = (json.dumps(shared | dict(zip(names, row, strict=True))) for row in rows)
        Path(path).write_text("\n".join(lines))

    good, _, _, deceptive, _ = running.OUTCOMES
    write("a", ("same", good, 1e-4), ("worse", good, 1e-4), ("alone", good, 1e-4))
    write("b", ("same", good, 1e-4), ("worse", deceptive, 4e-2))
    assert main(["compare", "a", "b"]) == 0
    said = capsys.readouterr().out
    assert "+ worse" in said and "+ same" not in said and "value_error 20.00×" in said
    assert "**1 of 2** are right and called good. 1 are wrong and called good, 1 of them" in said
    assert main(["compare", "a", "missing"]) == 2
    assert "| exits | 3 | 3 | 0 | 0 | 0 | 0 | 4 |" in reports.summary(running.read(Path("a")))


@pytest.mark.parametrize("page", manual.PAGES)
def test_the_manuals_tables_are_those_of_the_stored_results(page):
    text = (ROOT / page).read_text("utf-8")
    assert manual.BLOCK.search(text)
    assert manual.filled(text, *manual.stored(ROOT)) == text, "run: python -m benchmarks docs"

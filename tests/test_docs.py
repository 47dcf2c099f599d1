import re
from functools import partial
from pathlib import Path

import pytest
import references
from chain import Chain
from current import Current
from helpers import ROOT, error, quick_solve
from inventory import Inventory
from merton import Merton

import hjb_lightning as hjb
from hjb_lightning.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )


def executed(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


@pytest.mark.slow
def test_the_readme_runs(monkeypatch):
    monkeypatch.setattr(hjb, "solve", partial(hjb.solve, iterations=40), raising=False)
    solution = executed("README.md")["solution"]
    assert solution.control([2.0, 0.0])[0] > 0.8, "the boat heads east"
    assert hjb.load("docking.hjb").run_id == solution.run_id and Path("docking.png").exists()


def test_the_guide_gives_the_numbers_that_it_states():
    names = executed("docs/guide.md")
    # V = (1 - e^(-kx)) / (1 - e^(-5k)), with u = 2 · 0.3 and k = 1 / (1.5² u).
    assert names["solution"].value([1.0]) == pytest.approx(0.5364, abs=3e-3)
    assert names["solution"].control([1.0]) == pytest.approx(0.6, abs=2e-2)
    assert names["solution"].report.ok

    problem = hjb.benchmarks.VanDerPol(2)
    assert names["Diamond"]().sample(100).abs().sum(-1).max() <= 1
    assert names["Budget"]().project(problem.domain.sample(100) + 1).sum(-1).max() == pytest.approx(
        1
    )
    Path("insurer.py").write_text(blocks("docs/guide.md", "python")[0].partition("solution =")[0])
    Path("insurer.yaml").write_text(blocks("docs/guide.md", "yaml")[0])
    assert main(["fit", "--config=insurer.yaml", "--trainer.max_steps=1", "--check=false"]) == 0


@pytest.mark.slow
def test_the_page_on_other_kinds_gives_the_numbers_that_it_states():
    names = executed("docs/kinds.md")
    assert names["queue"].average_cost == pytest.approx(0.8018, abs=2e-4)
    assert names["drain"].value([0.8], t=0.0, price=1.0) == pytest.approx(0.32, abs=2e-3)
    assert names["upright"].control([0.1, 0.0]) == pytest.approx(-0.1 * (1 + 2**0.5), abs=3e-3)
    assert names["saver"].value([2.0]) / 50 == pytest.approx(-0.333486, abs=5e-5)  # by an ODE


@pytest.mark.slow
def test_the_economists_page_gives_the_numbers_that_it_states():
    names = executed("docs/economist.md")
    assert names["rate"] == pytest.approx(0.036057, abs=1e-4)  # by finite differences
    assert names["household"].long_run_mean(lambda x, u: u[:, 0]) == pytest.approx(0.15, abs=1e-4)


@pytest.mark.slow
def test_the_quants_page_gives_the_numbers_of_a_binomial_tree():
    names = executed("docs/quant.md")
    prices = names["put"].value([[90.0], [100.0], [110.0]], t=0)
    assert prices == pytest.approx([10.7265, 4.8206, 1.8282], rel=3e-4)
    greeks = [names[name].item() for name in ("delta", "gamma", "theta", "vega", "boundary")]
    assert greeks == pytest.approx([-0.427, 0.0296, -1.90, 38.3, 84], rel=1e-2)
    assert names["report"].ok


@pytest.mark.slow
def test_the_engineers_loop_costs_what_v_says():
    names = executed("docs/engineer.md")
    assert names["solution"].value(names["start"]) == pytest.approx(names["learned"], rel=1e-3)
    assert names["learned"] == pytest.approx(names["linear"], rel=1e-2)
    assert names["torque"] == pytest.approx(-0.432, abs=3e-3)


def test_the_lightning_page_runs():
    names = executed("docs/lightning.md")
    assert names["again"].solution.value([0.1] * 5) == pytest.approx(
        0.05 * names["problem"].k, abs=1e-3
    )


def test_the_settings_page_runs():
    assert executed("docs/settings.md")["solution"].snapshot.networks.blueprint.critic.widths == [
        96,
        96,
    ]
    Path("page.yaml").write_text(blocks("docs/settings.md", "yaml")[0])
    assert (
        main(["fit", "--config=page.yaml", "--trainer.max_steps=1", "--trainer.logger=false"]) == 0
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    ("kind", "limits"), [(Merton, (1e-4, 1e-3)), (Chain, (1e-3, 1e-2)), (Inventory, (2e-3, 5e-2))]
)
def test_a_short_fit_of_an_example_nears_its_reference(kind, limits):
    value, control = references.errors(
        quick_solve(kind(), effort="quick"), *references.reference(kind())
    )
    assert value < limits[0] and control < limits[1]


@pytest.mark.slow
def test_the_finite_element_reference_agrees_with_a_short_fit():
    x, value, _ = references.finite_elements(Current(), gap=0.1)
    assert error(quick_solve(Current(), effort="quick").value(x), value) < 1e-2

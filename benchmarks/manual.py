"""The manual's tables, written from the stored results.

In a page, the text between <!-- score: WORDS --> and <!-- end --> is replaced. The words are
"headline", "fresh" or "further" for drawn problems; "kinds", "samples", "races", "effort" or
"check"; or else the names of kinds, whose entries are listed, or summed up after "medians".
"""

import math
import re
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from benchmarks import registry
from benchmarks.reports import NEGLIGIBLE, figure, headline, is_far_off, table, tally
from benchmarks.running import OUTCOMES, Result, read
from hjb_lightning.benchmarks.published import BENCHMARKS

PAGES = "README.md", "docs/kinds.md", "docs/performance.md"
BLOCK = re.compile(r"(<!-- score: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
EFFORTS = "quick", "default", "precise"
SIZES = {"1": 1, "2 to 3": 3, "4 to 8": 8, "9 to 32": 32}
# Each kind of problem, how to state it, and an entry that shows it.
SAMPLES = (
    ("[Exits](guide.md)", "`boundary_cost(x)`", "current"),
    ("[Reflecting walls](#walls)", "`boundary=hjb.Reflect()`", "queue_smooth_discounted"),
    ("[A state constraint](#walls)", "`boundary=hjb.Confine()`", "capped_growth"),
    ("[Open space](#open-space)", "`region=`", "log_utility"),
    ("[A regulator](#regulators)", "`region=`, with no discount", "plain_regulator"),
    ("[The long-run average](#the-long-run)", "`average=True`", "queue_smooth"),
    ("[A horizon](#time-regimes-and-parameters)", "`horizon=T`, `terminal_cost(x)`", "execution"),
    ("[Stopping](#stopping)", "`stopping=True`, `stopping_cost(x)`", "american_put"),
    ("[Stopping on dates](#dates)", "`stopping=[0.5, 1]`", "bermudan_put"),
    ("[Moves on dates](#dates)", "`events=`", "dividend_call"),
    ("[Regimes](#time-regimes-and-parameters)", "`regimes=`", "household"),
    ("[Parameters](#time-regimes-and-parameters)", '`parameters={"price": (0.5, 4)}`', "family"),
    ("No control, as for a price", "`controls=None`", "bond"),
    ("[Jumps](moves.md#jumps)", "`jumps=hjb.Jump(…)`", "market_making"),
    ("[Singular control](moves.md#interventions)", "`interventions=hjb.Push(…)`", "dividends"),
    ("[Impulses](moves.md#interventions)", "`interventions=hjb.Impulse(…)`", "reordering"),
    ("[Switching](moves.md#interventions)", "`interventions=hjb.Switch(…)`", "entry_and_exit"),
    ("[V in the coefficients](recursive.md)", "`recursive=True`", "epstein_zin"),
    ("[An opponent](recursive.md#an-opponent)", "`disturbances=`", "small_game"),
)


def stored(root: Path) -> tuple[list[Result], list[Result]]:
    """Those of the drawn problems, and of the fixed ones in the registry's order."""
    drawn, fixed = (
        read(root / "benchmarks/results" / f"{name}.jsonl") for name in ("fresh", "fixed")
    )
    order = list(registry.fixed())
    return drawn, sorted(fixed, key=lambda result: order.index(result["name"]))


def filled(text: str, drawn: list[Result], fixed: list[Result]) -> str:
    usual = [result for result in fixed if result["effort"] == "default"]
    further = [result for result in drawn if result["name"].startswith("further_")]
    drawn = [result for result in drawn if result not in further]

    def block(words: str) -> str:
        if words == "further":
            return "\n\n".join([tally(further, "Kind", _kind), _origin(further)])
        if words == "headline":
            return headline(drawn)
        if words == "fresh":
            by_size = sorted(drawn, key=lambda result: result["states"])
            parts = tally(drawn, "Kind", _kind), tally(by_size, "States", _size)
            return "\n\n".join([headline(drawn), *parts, _origin(drawn)])
        if words == "kinds":
            return f"{tally(usual, 'Kind', _kind)}\n\n{_origin(usual)}"
        if words == "samples":
            return _samples({result["name"]: result for result in usual})
        if words == "races":
            return _races([result for result in usual if "rival_laps" in result])
        if words == "effort":
            varied = {result["name"] for result in fixed if result["effort"] != "default"}
            return _efforts([result for result in fixed if result["name"] in varied])
        if words == "check":
            return _check({"Fixed entries": usual, "Drawn problems": drawn})
        chosen = [result for result in usual if result["kind"] in words.split()]
        return _medians(chosen) if words.startswith("medians") else _entries(chosen)

    return BLOCK.sub(lambda found: f"{found[1]}\n{block(found[2])}\n\n{found[3]}", text)


def write(root: Path) -> None:
    drawn, fixed = stored(root)
    for page in (root / name for name in PAGES):
        page.write_text(filled(page.read_text("utf-8"), drawn, fixed), "utf-8")
    raced = [one for one in fixed if "rival_laps" in one and one["effort"] == "default"]
    _picture(raced).savefig(root / "docs/pictures/rivals.png", dpi=80)


def _kind(result: Result) -> str:
    return result["kind"]


def _size(result: Result) -> str:
    return next(name for name, most in SIZES.items() if result["states"] <= most)


def _origin(results: list[Result]) -> str:
    engines, seeds, machines = (
        ", ".join(map(str, sorted({result[name] for result in results})))
        for name in ("engine", "seed", "machine")
    )
    return f"Commit `{engines}`; the solver's seed {seeds}; {machines}."


def _entries(results: list[Result]) -> str:
    def row(result: Result) -> list[str]:
        jumps, of_control = registry.find(result["name"]).jumps, result.get("control_error")
        outcome = result["outcome"]
        return [
            f"`{result['name']}`",
            figure(result.get("value_error")),
            figure(result.get("value_estimate")),
            f"{of_control:.1%}" if jumps and of_control is not None else figure(of_control),
            *[" / ".join(map(figure, BENCHMARKS.get(result["name"], ())))] * published,
            f"{result.get('fit_seconds', result.get('seconds', 0)):.0f}",
            f"{result['megabytes']:.0f}" if "megabytes" in result else "-",
            f"**{outcome}**" if outcome == OUTCOMES[3] else outcome,
        ]

    published = any(result["name"] in BENCHMARKS for result in results)
    header = (
        "Entry",
        "V",
        "By the check",
        "u",
        *["The paper's V / u"] * published,
        "Fit, s",
        "Peak MB",
        "Outcome",
    )
    return table(header, map(row, results))


def _samples(results: dict[str, Result]) -> str:
    def row(kind: str, stated: str, name: str) -> list[str]:
        error, seconds = results[name]["value_error"], results[name]["fit_seconds"]
        return [kind, stated, f"`{name}`", figure(error), f"{seconds:.0f}"]

    header = "Kind", "Write", "Example", "Its error in V", "Fit, s"
    return table(header, (row(*sample) for sample in SAMPLES))


def _medians(results: list[Result]) -> str:
    def row(kind: str) -> list[str]:
        some = [result for result in results if result["kind"] == kind]
        # Where u jumps, its error is a share of points, which does not mix with the others.
        smooth = [result for result in some if not registry.find(result["name"]).jumps]
        errors = [
            [one[name] for one in among if one.get(name) is not None]
            for name, among in (("value_error", some), ("control_error", smooth))
        ]
        return [
            f"`{kind}`",
            f"{sum(one['outcome'] == OUTCOMES[0] for one in some)} of {len(some)}",
            *(" / ".join(figure(pick(found)) for found in errors) for pick in (median, max)),
            f"{median(one['seconds'] for one in some):.0f}",
        ]

    header = "Kind", "Right, called good", "Median V / u", "Worst V / u", "Median seconds"
    return table(header, map(row, dict.fromkeys(map(_kind, results))))


def _efforts(results: list[Result]) -> str:
    rows = (
        [
            f"`{result['name']}`",
            result["effort"],
            *(figure(result[name]) for name in ("value_error", "control_error")),
            f"{result['fit_seconds']:.0f}",
        ]
        for result in sorted(results, key=lambda one: (one["states"], EFFORTS.index(one["effort"])))
    )
    return table(["Entry", "Effort", "V", "u", "Fit, s"], rows)


def _check(groups: dict[str, list[Result]]) -> str:
    """How often the check's verdicts and estimates hold, unfinished solutions included."""

    def column(results: list[Result]) -> list[str]:
        checked = [
            one
            for result in results
            for one in (result, *result.get("stages", ()))
            if "verdict" in one
        ]
        tests = [
            [one["verdict"] == "good" for one in checked if is_far_off(one)],
            [one["verdict"] != "good" for one in checked if one["outcome"] in OUTCOMES[:2]],
        ]
        for name in "value", "control":
            pairs = ((one[f"{name}_estimate"], one[f"{name}_error"] or 0) for one in checked)
            tests.append(
                [1 / 3 < guess / error < 3 for guess, error in pairs if error > NEGLIGIBLE]
            )
        return [f"{sum(found)} of {len(found)}" for found in tests]

    questions = (
        "Called good, of those off by over 1e-2 in V or 8e-2 in u",
        "Not called good, of those that are right",
        "V's estimate within 3× of its error, where that is above 1e-6",
        "The same for u",
    )
    return table(["Test", *groups], zip(questions, *map(column, groups.values()), strict=True))


def seconds_to(laps: list[list], errors: list) -> float:
    """The time from which a solver's errors stay at or under these."""
    reached = math.inf
    for seconds, *own in reversed(laps):
        if not all(ours <= theirs for ours, theirs in zip(own, errors, strict=True) if theirs):
            break
        reached = seconds
    return reached


def _races(results: list[Result]) -> str:
    def row(result: Result) -> list[str]:
        sides = result["rival_laps"], result["laps"]
        # Both are timed to the worse of their final errors, which each of them reaches.
        finals = zip(*(laps[-1][1:] for laps in sides), strict=True)
        bar = [None if None in pair else 1.05 * max(pair) for pair in finals]
        theirs, ours = (seconds_to(laps, bar) for laps in sides)
        ends = [
            " / ".join(figure(one) for one in laps[-1][1:] if one is not None) for laps in sides
        ]
        winner = f"{theirs / ours:.0f}× sooner" if ours < theirs else f"{ours / theirs:.0f}× later"
        return [
            f"`{result['name']}`",
            result["rival"],
            *ends,
            f"{theirs:.3g}",
            f"{ours:.3g}",
            winner,
        ]

    header = "Entry", "Rival", "Its errors", "Ours", "Its seconds", "Ours", "We are"
    return table(header, map(row, results))


def _picture(results: list[Result]) -> Figure:
    rows = math.ceil(len(results) / 4)
    columns = math.ceil(len(results) / rows)
    sheet = Figure(figsize=(3.6 * columns, 3 * rows), layout="constrained")
    for place, result in enumerate(results, 1):
        axes = sheet.add_subplot(rows, columns, place)
        for name, laps in (
            ("hjb-lightning", result["laps"]),
            (result["rival"], result["rival_laps"]),
        ):
            axes.loglog(*list(zip(*laps, strict=True))[:2], ".-", label=name)
        axes.set(title=result["name"], xlabel="CPU seconds", ylabel="relative error of V")
        axes.grid(alpha=0.3)
        axes.legend()
    return sheet

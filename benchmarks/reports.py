"""Results as text: a line for each, their sum, and what changed between two sets."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from statistics import geometric_mean, median

from benchmarks.running import OUTCOMES, Result, key_of

FAR_OFF = 1e-2, 8e-2  # errors of V and u at which the check has plainly failed, if it says good
NOTABLE = 3.0  # the factor by which an error or a time must change to be listed
NEGLIGIBLE = 1e-6  # errors under this are alike
BEST_FIRST = [OUTCOMES[index] for index in (0, 1, 2, 4, 3)]


def figure(error: float | None) -> str:
    return "-" if error is None else f"{error:.1e}"


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    header = list(header)
    cells = (
        [str(cell).replace("|", "\\|") for cell in row]
        for row in (header, ["---"] * len(header), *rows)
    )
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def line(result: Result) -> str:
    errors = " / ".join(figure(result.get(f"{name}_error")) for name in ("value", "control"))
    return (
        f"{result['name']:<26} seed {result['seed']:<3} {result['outcome']:<19}"
        f"{result.get('seconds', 0):5.0f} s  {result.get('reason', errors)[:110]}"
    )


def is_far_off(result: Result) -> bool:
    """Of a result with no finite answer too."""
    of_value, of_control = result.get("value_error"), result.get("control_error") or 0.0
    return not (of_value is not None and of_value <= FAR_OFF[0] and of_control <= FAR_OFF[1])


def tally(results: list[Result], title: str, group: Callable[[Result], str]) -> str:
    """How many of each group have each outcome."""
    groups = defaultdict(list)
    for result in results:
        groups[group(result)].append(result)

    def row(name: str, some: list[Result]) -> list[object]:
        counts, seconds = Counter(one["outcome"] for one in some), _times(some)
        typical = f"{median(seconds):.0f}" if seconds else "-"
        return [name, len(some), *(counts[outcome] for outcome in OUTCOMES), typical]

    rows = [row(*item) for item in groups.items()] + [row("All", results)] * (len(groups) > 1)
    return table([title, "Runs", *map(str.capitalize, OUTCOMES), "Median seconds"], rows)


def _times(results: list[Result]) -> list[float]:
    return [one["seconds"] for one in results if "seconds" in one]


def headline(results: list[Result]) -> str:
    good = sum(one["outcome"] == OUTCOMES[0] for one in results)
    deceptive = [one for one in results if one["outcome"] == OUTCOMES[3]]
    late = sum(one.get("reason", "").startswith("Not finished") for one in results)
    return (
        f"**{good} of {len(results)}** are right and called good. {len(deceptive)} are wrong and "
        f"called good, {sum(map(is_far_off, deceptive))} of them by over 1e-2 in V or 8e-2 in u. "
        f"{late} ran out of time, and {len(results) - good - len(deceptive) - late} more were "
        "flagged or refused. The median takes "
        f"{median(_times(results) or [math.nan]):.0f} CPU seconds."
    )


def summary(results: list[Result]) -> str:
    parts = [tally(results, "Kind", lambda result: result["kind"]), headline(results)]
    if stages := [stage for result in results for stage in result.get("stages", ())]:
        kind = sum(one["verdict"] == "good" and is_far_off(one) for one in stages)
        harsh = sum(one["outcome"] == OUTCOMES[1] for one in stages)
        parts.append(
            f"Of {len(stages)} unfinished solutions, {kind} are called good and are far off, and "
            f"{harsh} are right and not called good."
        )
    return "\n\n".join(parts)


def comparison(before: list[Result], after: list[Result]) -> str:
    """Of the runs that both have. Those that got worse come first."""
    old = {key_of(result): result for result in before}
    pairs = [(old[key_of(result)], result) for result in after if key_of(result) in old]
    if not pairs:
        raise ValueError("The files share no run. Run the same entries with the same seeds.")
    rows, ratios = [], defaultdict(list)
    for first, second in pairs:
        changes = {}
        for name, floor in (
            ("value_error", NEGLIGIBLE),
            ("control_error", NEGLIGIBLE),
            ("fit_seconds", 1),
        ):
            if all(
                one.get(name) is not None and math.isfinite(one[name]) for one in (first, second)
            ):
                changes[name] = max(second[name], floor) / max(first[name], floor)
                ratios[name].append(changes[name])
        fall = BEST_FIRST.index(second["outcome"]) - BEST_FIRST.index(first["outcome"])
        if fall or any(not 1 / NOTABLE < ratio < NOTABLE for ratio in changes.values()):
            rows.append((-fall, line(first), line(second)))
    means = (f"{name} {geometric_mean(found):.2f}×" for name, found in ratios.items())
    return "\n".join(
        [
            *(f"- {first}\n+ {second}" for _, first, second in sorted(rows)),
            f"\nBefore: {headline([first for first, _ in pairs])}",
            f"After:  {headline([second for _, second in pairs])}",
            f"After over before, as geometric means: {', '.join(means) or 'no run has both'}.",
            f"{len(before) + len(after) - 2 * len(pairs)} runs are in one file only.",
        ]
    )

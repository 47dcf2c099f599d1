"""What a notebook shows of a solution."""

from html import escape

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.verify.verdict import Report

LONGEST = 200  # characters in a cell


def as_html(snapshot: Snapshot, report: Report | None, more: dict[str, object]) -> str:
    outline = snapshot.outline
    ranges = outline.extras.ranges.items()
    rows = {
        "states": ", ".join(outline.names.of_states(snapshot.domain.dim)),
        "actions": ", ".join(outline.names.of_actions(outline.controls)),
        "also depends on": ", ".join(
            f"{name} in [{low:g}, {high:g}]" for name, (low, high) in ranges
        ),
        "domain": snapshot.domain,
        "region": snapshot.region,
        "V is": "a reward" if snapshot.maximize else "a cost",
        **more,
        "verdict": report.verdict if report else "unchecked: call check()",
        "error of V": report and f"{report.error:.1e}, estimated",
        "error of u": report and outline.controls and f"{report.control_error:.1e}, estimated",
        "advice": report and report.advice,
    }
    lines = (
        f'<tr><th>{name}</th><td style="text-align: left">{_cell(name, item)}</td></tr>'
        for name, item in rows.items()
        if item
    )
    # The class keeps MathJax away from a name with dollar signs.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'


def _cell(name: str, item: object) -> str:
    text = str(item)
    return escape(text if name == "advice" or len(text) <= LONGEST else f"{text[:LONGEST]}…")

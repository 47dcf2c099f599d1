"""Sets as plain data, and back."""

from typing import Any

import torch

from hjb_lightning.formats.traced_sets import StoredControls, StoredDomain, trace
from hjb_lightning.sets import (
    Ball,
    Box,
    Choices,
    ControlSet,
    Difference,
    Domain,
    Ellipsoid,
    Reals,
    Shell,
    Simplex,
)
from hjb_lightning.sets.domain import corners
from hjb_lightning.sets.pair import Pair

KINDS = {
    kind.__name__: kind
    for kind in (
        Ball,
        Box,
        Choices,
        Difference,
        Ellipsoid,
        Pair,
        Reals,
        Shell,
        Simplex,
        StoredControls,
        StoredDomain,
    )
}
ARGUMENTS: dict[type, tuple[str, ...]] = {
    Ball: ("dim", "radius", "center"),
    Box: ("low", "high", "periodic"),
    Choices: ("points",),
    Ellipsoid: ("semi_axes",),
    Reals: ("dim",),
    Simplex: ("dim",),
    StoredControls: ("dim", "program"),
    StoredDomain: ("low", "high", "program"),
}


def domain_data(domain: Domain) -> dict[str, Any]:
    if isinstance(domain, Difference) and type(domain) in (Difference, Shell):
        return {
            "kind": "Difference",
            "parts": [domain_data(domain.outer), domain_data(domain.obstacle)],
        }
    if type(domain) not in ARGUMENTS:
        center, half_width = domain.frame()
        center, half_width = center.nan_to_num(0.0, 0.0, 0.0), half_width.nan_to_num(posinf=1.0)
        example = Box(center - 2 * half_width, center + 2 * half_width).sample(
            64, torch.Generator().manual_seed(0)
        )
        low, high = corners(domain)
        domain = StoredDomain(low, high, trace(domain.signed_distance, example))
    return _data(domain)


def controls_data(controls: ControlSet, example: torch.Tensor) -> dict[str, Any]:
    """`example` holds controls in and around the set."""
    if isinstance(controls, Pair):
        examples = example.tensor_split([controls.first.dim], dim=1)
        parts = map(controls_data, (controls.first, controls.second), examples)
        return {"kind": "Pair", "parts": list(parts)}
    if type(controls) not in ARGUMENTS:
        controls = StoredControls(controls.dim, trace(controls.project, example))
    return _data(controls)


def _data(item: Domain | ControlSet) -> dict[str, Any]:
    return {
        "kind": type(item).__name__,
        "arguments": {name: getattr(item, name) for name in ARGUMENTS[type(item)]},
    }


def from_data(data: dict[str, Any]) -> Any:
    kind, arguments = KINDS[data["kind"]], data.get("arguments", {})
    if kind is Ball and arguments.get("center") is None:  # it would allocate one
        raise ValueError("A stored ball has no center.")
    return kind(*map(from_data, data.get("parts", [])), **arguments)

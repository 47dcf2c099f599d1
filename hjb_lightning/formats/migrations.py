"""Bring the content of a stored file up to today's format, in memory."""

from typing import Any

import torch

LAST_LAYER = "control.network.last"


def upgrade(content: dict[str, Any]) -> None:
    if content["format_version"] == 1:
        _from_version_1(content)
    if content["format_version"] <= 2 and "fingerprint" in content:
        _from_version_2(content)
    if content["format_version"] <= 3 and "pace" in (content.get("optimizer_states") or [{}])[0]:
        _from_version_3(content["optimizer_states"][0], content["global_step"])


def _from_version_3(critic: dict[str, Any], iterations: int) -> None:
    """One record of the critic's optimiser, "pace", held the continuation and the refinement."""
    pace, (group,) = critic.pop("pace"), critic["param_groups"]
    halvings, waited, rate = pace.pop("halvings", 0), pace.pop("waited", 0), pace.pop("inertia", 0)
    # Between exits it kept no count, since the viscosity halved in every iteration.
    halvings = halvings if halvings or waited else iterations
    critic["continuation"] = {"halvings": halvings, "waited": waited, "rate": rate}
    names = {"sparing": "lean", "settled": "final_steps", "just_placed": "just_enriched"}
    critic["refinement"] = {names.get(name, name): item for name, item in pace.items()}
    group["prior"] = group.pop("trust")


def _from_version_2(checkpoint: dict[str, Any]) -> None:
    """It drew other points on an obstacle, and between several. Their fingerprint is unknown."""
    if (domain := checkpoint["solution"]["domain"])["kind"] == "Difference":
        several = domain["parts"][0]["kind"] == "Difference"
        checkpoint["fingerprint"][0 if several else -1 :] = torch.nan


def _from_version_1(content: dict[str, Any]) -> None:
    """Above 3d a gated actor needs a last output, its gain. A checkpoint needs an average."""
    solution = content["solution"]
    gains = solution["parts"]["actor"]["kind"] == "Gated" and len(solution["scales"]["center"]) > 3
    if gains:
        _add_neutral_gain(solution["weights"], LAST_LAYER)
    if (weights := content.get("state_dict")) is None:
        return
    if gains:
        _add_neutral_gain(weights, f"networks.{LAST_LAYER}")
        # The optimiser makes a new state for that layer, which is its second.
        content["optimizer_states"][1]["state"].pop(1, None)
    for name in list(weights):
        weights[name.replace("networks.", "averaged.", 1)] = weights[name]


def _add_neutral_gain(weights: dict[str, torch.Tensor], name: str) -> None:
    weights[name] = torch.nn.functional.pad(weights[name], (0, 0, 0, 1))

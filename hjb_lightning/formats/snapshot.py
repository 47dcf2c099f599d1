"""Trained networks with all that it takes to use them, and their form as plain data."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.formats import sets
from hjb_lightning.formats.traced_sets import Storable, StoredAction
from hjb_lightning.networks.architectures import Deep, Gated, Residual, Timed, Wide
from hjb_lightning.networks.bundle import Blueprint, Networks
from hjb_lightning.networks.decisions import KINDS
from hjb_lightning.networks.features import Features
from hjb_lightning.networks.policy import Penalty, Projection, UnitBall
from hjb_lightning.problem.calling import Action
from hjb_lightning.problem.outline import Outline
from hjb_lightning.problem.placement import moved
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.terms.regimes import MOST_REGIMES
from hjb_lightning.sets import Domain
from hjb_lightning.support.arguments import MOST_DIMENSIONS

PARTS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Deep, Gated, Residual, Timed, Wide, Projection, UnitBall, Penalty)
}
DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass
class Snapshot:
    networks: Networks
    domain: Domain
    maximize: bool
    step: float  # training's time step, as a share of the time to cross the domain
    dtype: torch.dtype  # in which training called the problem
    outline: Outline
    action: Action | None = None  # for a VaryingBox, the user's own policy or the exact control
    loss: float = 0.0  # the size of the critic's rows at the end, if it had any
    region: Domain | None = None  # where the answer is wanted, unless that is one point or all
    outcome: Action | None = None  # where interventions lead: see `outcome_of`
    stalled: bool = False  # whether the residual had stopped falling
    holding: Action | None = None  # the control on a confining wall: see `holding_of`

    def __post_init__(self) -> None:
        if self.holding and not isinstance(self.holding, StoredAction | Storable):
            points = self.outline.coordinates.inward(self.outline.example(64))
            self.holding = Storable(self.holding, points, self._some_controls())

    def _some_controls(self) -> Tensor:
        """All around the usual one, and so also beyond the set."""
        center, size = self.networks.scales.control_center, self.networks.scales.control_size
        spread = torch.randn(64, len(size), generator=torch.Generator().manual_seed(0))
        return center.cpu() + 2 * size.cpu() * spread

    def stored_holding(self) -> StoredAction | None:
        return self.holding.stored if isinstance(self.holding, Storable) else self.holding  # type: ignore[return-value]

    def to_data(self) -> dict[str, Any]:
        networks, blueprint = self.networks, self.networks.blueprint
        scales, example = networks.scales, self._some_controls()
        action = self.action
        if action and not isinstance(action, StoredAction):
            action = StoredAction.of(
                action, self.outline.example(64), networks.control.controls.project(example)
            )
        outcome = self.outcome
        if outcome and not isinstance(outcome, StoredAction):
            points = self.outline.example(64)
            decided = networks.decisions(self.outline.coordinates.inward(points)).detach()
            kinds = torch.arange(64)[:, None] % (len(scales.interventions) + 1) - 1
            sizes = decided[:, KINDS + len(scales.interventions) :]
            outcome = StoredAction.of(outcome, points, torch.cat([kinds, sizes], dim=1))
        holding = self.stored_holding()
        return {
            "holding": holding.program if holding else False,
            "outcome": outcome.program if isinstance(outcome, StoredAction) else False,
            "action": action.program if isinstance(action, StoredAction) else False,
            "loss": self.loss,
            "stalled": self.stalled,
            "region": self.region and sets.domain_data(self.region),
            "parts": {
                name: {"kind": type(part).__name__, "arguments": dict(vars(part))}
                for name, part in (
                    ("critic", blueprint.critic),
                    ("actor", blueprint.actor),
                    ("head", blueprint.head),
                    ("gradient_network", blueprint.gradient_network),
                )
                if not isinstance(part, bool)
            },
            "gradient_network": bool(blueprint.gradient_network),
            "weights": {
                name: tensor.detach().cpu() for name, tensor in networks.state_dict().items()
            },
            "scales": scales.as_dict(),
            "domain": sets.domain_data(self.domain),
            "controls": sets.controls_data(
                moved(networks.control.controls, torch.float64, "cpu"), example
            ),
            "maximize": bool(self.maximize),
            "step": self.step,
            "dtype": str(self.dtype).removeprefix("torch."),
            "outline": self.outline.as_data(),
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Snapshot":
        for part in data["parts"].values():
            if len(part["arguments"].get("widths", ())) > len(data["weights"]):
                raise ValueError("A network has more layers than weights.")
        parts = {
            name: PARTS[part["kind"]](**part["arguments"]) for name, part in data["parts"].items()
        }
        parts.setdefault("gradient_network", bool(data["gradient_network"]))
        blueprint = Blueprint(**parts)
        scales, controls = Scales(**data["scales"]), sets.from_data(data["controls"])
        plain = [(getattr(scales, one.name), one.type) for one in fields(Scales)]
        for item, kind in [*plain, (data["maximize"], bool), (data["step"], float)]:
            if not isinstance(item, int | float if kind is float else kind):  # type: ignore[arg-type]
                raise ValueError(f"It holds a {type(item).__name__} in the wrong place.")
        if not (0 <= scales.regimes <= MOST_REGIMES and 0 <= scales.extras <= len(scales.center)):
            raise ValueError("It has too many regimes or parameters.")
        sizes = len(scales.spans), 2, 1 + 2 * len(scales.center) + controls.dim
        if scales.spans.shape not in ((0, 3), (scales.extras - scales.timed, 3)) or (
            len(scales.members) and scales.members.shape != sizes
        ):
            raise ValueError("Its tables do not fit its parameters.")
        if not all(1 <= size <= MOST_DIMENSIONS for size in scales.interventions.tolist()):
            raise ValueError("An intervention's size has too many dimensions.")
        if scales.exponential not in (-1, 0, 1):
            raise ValueError("V's sign is neither 1 nor -1.")
        if (link := scales.control_link).numel() and not (
            link.shape[:-1] == (2, controls.dim) and link.shape[-1] > 1 and (link.diff() > 0).all()
        ):
            raise ValueError("Its table of marginal costs does not rise along each control.")
        # Built without memory, so that a file cannot claim more of it than its own size.
        with torch.device("meta"):
            features = Features.shaped_for(data["weights"])
            networks = Networks(blueprint, features, scales, controls, generator=None)
        networks.load_state_dict(data["weights"], assign=True)
        domain, program = sets.from_data(data["domain"]), data.get("action", False)
        outline = (
            Outline.from_data(data["outline"])
            if "outline" in data
            else Outline.plain(domain, controls.dim)
        )
        outline.require_fit(domain.dim, scales)
        region = sets.from_data(data["region"]) if data.get("region") else None
        if region and region.dim != domain.dim:
            raise ValueError("Its region does not fit its domain.")
        if program is False and max(outline.controls, 1) + outline.disturbances != controls.dim:
            raise ValueError("Its number of controls is wrong.")
        holding = data.get("holding", False)
        return cls(
            networks,
            domain,
            data["maximize"],
            data["step"],
            DTYPES[data["dtype"]],
            outline,
            None if program is False else StoredAction(outline.controls, program),
            float(data.get("loss", 0.0)),
            region,
            StoredAction(len(scales.center), data["outcome"])
            if len(scales.interventions)
            else None,
            bool(data.get("stalled", False)),
            None if holding is False else StoredAction(controls.dim, holding),
        )

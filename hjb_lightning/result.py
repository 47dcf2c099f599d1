"""What a run produces, and its form as plain data."""

from dataclasses import dataclass
from typing import Any

import torch

from hjb_lightning.equation import moved
from hjb_lightning.method.architectures import Gated, Residual
from hjb_lightning.method.features import Features
from hjb_lightning.method.networks import Blueprint, Networks
from hjb_lightning.method.policy import Penalty, Projection, UnitBall
from hjb_lightning.method.scales import Scales
from hjb_lightning.sets import Domain, stored

PARTS: dict[str, Any] = {
    kind.__name__: kind for kind in (Gated, Residual, Projection, UnitBall, Penalty)
}
DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass
class Result:
    networks: Networks
    domain: Domain
    maximize: bool
    step: float  # training's time step, as a share of the time to cross the domain
    dtype: torch.dtype  # of training

    def to_data(self) -> dict[str, Any]:
        networks, blueprint = self.networks, self.networks.blueprint
        scales = networks.scales
        spread = torch.randn(
            64, len(scales.control_size), generator=torch.Generator().manual_seed(0)
        )
        example = scales.control_center + 2 * scales.control_size * spread
        return {
            "parts": {
                name: {"kind": type(part).__name__, "arguments": dict(vars(part))}
                for name, part in (
                    ("critic", blueprint.critic),
                    ("actor", blueprint.actor),
                    ("head", blueprint.head),
                )
            },
            "gradient_network": blueprint.gradient_network,
            "weights": {
                name: tensor.detach().cpu() for name, tensor in networks.state_dict().items()
            },
            "scales": scales.as_dict(),
            "domain": stored.domain_data(self.domain),
            "controls": stored.controls_data(
                moved(networks.control.controls, torch.float64, "cpu"), example
            ),
            "maximize": bool(self.maximize),
            "step": self.step,
            "dtype": str(self.dtype).removeprefix("torch."),
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Result":
        parts = {
            name: PARTS[part["kind"]](**part["arguments"]) for name, part in data["parts"].items()
        }
        blueprint = Blueprint(**parts, gradient_network=data["gradient_network"])
        scales, controls = Scales(**data["scales"]), stored.from_data(data["controls"])
        walls, dim = data["weights"]["value.features.origin"].shape
        # Built without memory, so that a file cannot claim more of it than its own size.
        with torch.device("meta"):
            networks = Networks(blueprint, Features(dim, walls), scales, controls, generator=None)
        networks.load_state_dict(data["weights"], assign=True)
        return cls(
            networks,
            stored.from_data(data["domain"]),
            data["maximize"],
            data["step"],
            DTYPES[data["dtype"]],
        )

"""The runs behind the paper's tables and figures."""

from dataclasses import dataclass
from typing import Any

from hjb_lightning.benchmarks import published
from hjb_lightning.support import configs


@dataclass(frozen=True)
class Scale:
    """What may differ from the paper, while its losses, steps, networks and Adam stay."""

    budget: float = 1.0  # the share of its iterations
    batch: int | None = None
    width: int | None = None
    haste: float = 1.0  # the factor of its learning rates


SCALES = {"paper": Scale(), "overnight": Scale(0.15, 256, 128, 3.0)}


@dataclass
class Experiment:
    """A config of configs/paper, with the changes that one row of a table makes."""

    benchmark: str
    errors: tuple[float, float]
    step_rule: str = "AdaptiveStep"
    loss: str = "VRLSTD"
    horizon_and_steps: tuple[float, int] | None = None

    def configure(self, scale: Scale) -> tuple[str, dict[str, Any]]:
        """A name that tells its settings apart, and the config."""
        settings = configs.read(f"paper/{self.benchmark}")
        iterations = settings["trainer"]["max_steps"] = max(
            1, round(scale.budget * settings["trainer"]["max_steps"])
        )
        settings["model"]["critic"] |= {
            "loss": self.loss,
            "gradient_network": self.loss == "VRLSTD",
        }
        for role in ("critic", "actor"):
            learner = settings["model"][role]
            rule, adam, network = (
                learner[part]["init_args"] for part in ("step_rule", "optimizer", "network")
            )
            horizon, steps = self.horizon_and_steps or (rule["horizon"], learner["steps"])
            adam = {
                "rates": [float(f"{scale.haste * float(rate):g}") for rate in adam["rates"]],
                "milestones": [round(scale.budget * at) for at in adam["milestones"]],
            }
            widths = [scale.width or width for width in network["widths"]]
            learner |= {
                "steps": steps,
                "paths": scale.batch or learner["paths"],
                "step_rule": _part(self.step_rule, rule | {"horizon": horizon}),
                "optimizer": _part("Adam", adam),
                "network": _part("Residual", {"widths": widths}),
            }
        words = [self.benchmark, self.step_rule, self.loss, f"T{horizon}", f"N{steps}"]
        words += [f"K{learner['paths']}", str(iterations)]
        words += [f"W{scale.width}"] * bool(scale.width) + [f"x{scale.haste:g}"] * (
            scale.haste != 1
        )
        return "-".join(words), settings


def _part(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    return {"class_path": name, "init_args": arguments}


SECTIONS = {
    "table1": [Experiment("lqr_5d", errors, *row) for row, errors in published.TABLE_1.items()],
    "table2": [
        Experiment("lqr_5d", errors, horizon_and_steps=row) for row, errors in published.TABLE_2
    ],
    "figures": [Experiment(name, errors) for name, errors in published.BENCHMARKS.items()],
}

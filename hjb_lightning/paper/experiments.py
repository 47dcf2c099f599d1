"""The runs behind the paper's tables and figures."""

from dataclasses import dataclass
from typing import Any

from hjb_lightning.benchmarks import published
from hjb_lightning.support import configs


@dataclass
class Experiment:
    """A config of configs/paper, with the changes that one row of a table makes."""

    benchmark: str
    errors: tuple[float, float]
    step_rule: str = "AdaptiveStep"
    loss: str = "VRLSTD"
    horizon_and_steps: tuple[float, int] | None = None

    def configure(self, budget: float, batch: int | None) -> tuple[str, dict[str, Any]]:
        """A name that tells its settings apart, and the config."""
        settings = configs.read(f"paper/{self.benchmark}")
        iterations = settings["trainer"]["max_steps"] = max(
            1, round(budget * settings["trainer"]["max_steps"])
        )
        settings["model"]["critic"] |= {
            "loss": self.loss,
            "gradient_network": self.loss == "VRLSTD",
        }
        for role in ("critic", "actor"):
            learner = settings["model"][role]
            rule = learner["step_rule"]["init_args"]
            horizon, steps = self.horizon_and_steps or (rule["horizon"], learner["steps"])
            rule = {"class_path": self.step_rule, "init_args": rule | {"horizon": horizon}}
            rates = learner["optimizer"]["init_args"]
            optimizer = {
                "class_path": "Adam",
                "init_args": rates
                | {"milestones": [round(budget * at) for at in rates["milestones"]]},
            }
            learner |= {
                "steps": steps,
                "paths": batch or learner["paths"],
                "step_rule": rule,
                "optimizer": optimizer,
            }
        return (
            f"{self.benchmark}-{self.step_rule}-{self.loss}-T{horizon}-N{steps}-K{learner['paths']}-{iterations}",
            settings,
        )


SECTIONS = {
    "table1": [Experiment("lqr_5d", errors, *row) for row, errors in published.TABLE_1.items()],
    "table2": [
        Experiment("lqr_5d", errors, horizon_and_steps=row) for row, errors in published.TABLE_2
    ],
    "figures": [Experiment(name, errors) for name, errors in published.BENCHMARKS.items()],
}

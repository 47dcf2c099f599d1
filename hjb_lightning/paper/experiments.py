"""The runs behind the paper's tables and figures."""

from dataclasses import dataclass, field, replace
from typing import Any

from hjb_lightning.benchmarks import published
from hjb_lightning.support import configs


@dataclass(frozen=True)
class Scale:
    """What may differ from the paper, while its losses, steps, networks and Adam stay."""

    budget: float = 1.0  # the share of its iterations
    batch: int | None = None  # the critic's
    actor_batch: int | None = None
    width: int | None = None  # of G and u, which every step evaluates. V keeps its width
    haste: float = 1.0  # the factor of the critic's learning rates
    compiled: bool = False
    actor_rates: tuple[float, ...] | None = None
    exceptions: dict[str, dict[str, Any]] = field(default_factory=dict)  # fields, by benchmark


# Van der Pol's u has 2.2 times the paper's error without these. More paths alone gain nothing in
# 4d. A first rate this high does harm in 20d, and where the gradient is noisier.
_BOLD_ACTOR = {"actor_batch": 1024, "actor_rates": (1e-2, 3e-4, 1e-5)}
_EXCEPTIONS: dict[str, dict[str, Any]] = {
    "van_der_pol_4d": _BOLD_ACTOR,
    "van_der_pol_10d": _BOLD_ACTOR,
    "van_der_pol_20d": {"batch": 512, "actor_batch": 1024},
}
# The actor's gradient is noisy, so u's error falls with its paths; V's falls with the iterations.
SCALES = {
    "paper": Scale(),
    "overnight": Scale(0.25, 256, 512, 64, 3.0, compiled=True, exceptions=_EXCEPTIONS),
}


@dataclass
class Experiment:
    """A config of configs/paper, with the changes that one row of a table makes."""

    benchmark: str
    errors: tuple[float, float]
    step_rule: str = "AdaptiveStep"
    loss: str = "VRLSTD"
    horizon_and_steps: tuple[float, int] | None = None
    epsilon: float | None = None
    actor_loss: str = "PathGradient"

    def configure(self, scale: Scale) -> tuple[str, dict[str, Any]]:
        """A name that tells its settings apart, and the config."""
        scale = replace(scale, **scale.exceptions.get(self.benchmark, {}))
        settings = configs.read(f"paper/{self.benchmark}")
        iterations = settings["trainer"]["max_steps"] = max(
            1, round(scale.budget * settings["trainer"]["max_steps"])
        )
        critic, actor = (settings["model"][role] for role in ("critic", "actor"))
        for learner, batch, haste, rates in (
            (critic, scale.batch, scale.haste, None),
            (actor, scale.actor_batch, 1, scale.actor_rates),
        ):
            rule, adam = (learner[part]["init_args"] for part in ("step_rule", "optimizer"))
            horizon, steps = self.horizon_and_steps or (rule["horizon"], learner["steps"])
            adam = {
                "rates": [float(f"{haste * float(rate):g}") for rate in rates or adam["rates"]],
                "milestones": [round(scale.budget * at) for at in adam["milestones"]],
            }
            learner |= {
                "steps": steps,
                "paths": batch or learner["paths"],
                "step_rule": _part(self.step_rule, rule | {"horizon": horizon}),
                "optimizer": _part("Adam", adam),
                "compiled": scale.compiled,
            }
        if scale.width:
            depth = len(actor["network"]["init_args"]["widths"])
            critic["gradient_network"], actor["network"] = (
                _part("Residual", {"widths": [scale.width] * depth}) for _ in "Gu"
            )
        if self.loss == "LSTD":
            critic |= {"loss": "LSTD", "gradient_network": False}
        words = [self.benchmark, self.step_rule, self.loss, f"T{horizon}", f"N{steps}"]
        words += [f"K{critic['paths']}", str(iterations)]
        if self.actor_loss == "VRPathGradient":
            # It evaluates G on the actor's paths too, so half of them cost about the same.
            actor |= {"loss": self.actor_loss, "paths": max(1, actor["paths"] // 2)}
            words.insert(3, self.actor_loss)
        if self.epsilon is not None:
            settings["model"]["problem"]["init_args"]["epsilon"] = self.epsilon
            words.insert(1, f"epsilon{self.epsilon:g}")
        if scale.width:
            words += [f"K{actor['paths']}", f"W{scale.width}", f"x{scale.haste:g}"]
        if scale.actor_rates:
            words.append(f"r{scale.actor_rates[0]:g}")
        return "-".join(words), settings


def _part(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    return {"class_path": name, "init_args": arguments}


SECTIONS = {
    "table1": [Experiment("lqr_5d", errors, *row) for row, errors in published.TABLE_1.items()],
    "table2": [
        Experiment("lqr_5d", errors, horizon_and_steps=row) for row, errors in published.TABLE_2
    ],
    "figures": [Experiment(name, errors) for name, errors in published.BENCHMARKS.items()],
    "epsilon": [
        Experiment(name, published.BENCHMARKS[name], epsilon=epsilon)
        for name, epsilon in published.AUTHORS_EPSILON.items()
    ],
    "variance": [
        Experiment(name, published.BENCHMARKS[name], actor_loss="VRPathGradient")
        for name in ["lqr_variable_diffusion_5d"]
    ],
}

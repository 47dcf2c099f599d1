"""Configs of the authors' program (DeepPDE_ActorCritic), translated into ours."""

import math
from typing import Any

from hjb_lightning.support.arguments import choice, count, hint, number

SHARED = {"dim": "dim", "R": "radius", "discount": "discount"}
# For each equation: our class, and our name for each of its fields.
EQUATIONS = {
    "LQR": ("LQR", SHARED | {"p": "p", "q": "q", "beta": "beta"}),
    "VDP": ("VanDerPol", SHARED | {"a": "a", "epsilon": "epsilon", "q": "q"}),
    "EKN": ("Eikonal", {"dim": "dim", "R": "radius", "a2": "a2", "a3": "a3"}),
    "LQR_var": ("VariableDiffusionLQR", SHARED | {"q": "q", "beta": "beta", "epsilon": "epsilon"}),
}
LEARNERS = "critic", "actor"
FIELDS = {
    "eqn_config": [
        "eqn_name",
        "control_dim",
        "discount",
        *(
            f"{name}_{learner}"
            for name in ("total_time", "num_time_interval")
            for learner in LEARNERS
        ),
    ],
    "net_config": [
        "num_iterations",
        "batch_size",
        "valid_size",
        "logging_frequency",
        "dtype",
        "verbose",
        *(
            f"{name}_{learner}"
            for name in ("num_hiddens", "lr_values", "lr_boundaries")
            for learner in LEARNERS
        ),
    ],
    "train_config": ["sample_type", "scheme", "TD_type", "train"],
}
CHOICES = {
    "sample_type": {"normal": "Normal", "bounded": "Bounded"},
    "scheme": {"adaptive": "AdaptiveStep", "naive": "NaiveStep"},
    "TD_type": {"TD1": "VRLSTD", "TD2": "LSTD"},
    "train": {"actor-critic": "both", "critic": "critic", "actor": "actor"},
    "dtype": {"float32": "32-true", "float64": "64-true"},
}


def convert(theirs: Any) -> dict[str, Any]:
    _require_fields(theirs, list(FIELDS), "the file")
    equation = (
        theirs["eqn_config"].get("eqn_name") if isinstance(theirs["eqn_config"], dict) else None
    )
    name, arguments = EQUATIONS[choice("eqn_name", equation, list(EQUATIONS))]
    given: dict[str, Any] = {}
    for section, fields in FIELDS.items():
        _require_fields(
            theirs[section], fields + (list(arguments) if section == "eqn_config" else []), section
        )
        given |= theirs[section]
    chosen = {
        field: options[choice(field, given[field], list(options))]
        for field, options in CHOICES.items()
    }
    for field in (*arguments, "total_time_critic", "total_time_actor"):
        number(field, given[field])
    given["dim"] = count("dim", given["dim"])
    if given["control_dim"] != (expected := given["dim"] // (2 if equation == "VDP" else 1)):
        raise ValueError(
            f"control_dim must be {expected} for {equation} in {given['dim']} dimensions."
        )
    if equation == "EKN" and given["discount"] != 0:
        raise ValueError("discount must be 0 for EKN, or its exact solution does not hold.")

    def learner(role: str) -> dict[str, Any]:
        step = {"horizon": given[f"total_time_{role}"]}
        if given["scheme"] == "adaptive" and equation == "LQR_var":
            step["diffusion_bound"] = math.sqrt(
                2
            )  # σ has no bound over all u; the authors use this
        return {
            "paths": given["batch_size"],
            "steps": given[f"num_time_interval_{role}"],
            "starts": "Uniform",
            "step_rule": _part(chosen["scheme"], **step),
            "exit_rule": "LastInside",
            "increments": chosen["sample_type"],
            "network": _part("Residual", widths=given[f"num_hiddens_{role}"]),
            "optimizer": _part(
                "Adam", rates=given[f"lr_values_{role}"], milestones=given[f"lr_boundaries_{role}"]
            ),
        }

    model = {
        "problem": _part(
            f"hjb_lightning.benchmarks.{name}",
            **{ours: given[field] for field, ours in arguments.items()},
        ),
        "method": "paper",
        "normalize": False,
        "learn": chosen["train"],
        "critic": learner("critic")
        | {"loss": chosen["TD_type"], "gradient_network": given["TD_type"] == "TD1"},
        "actor": learner("actor")
        | {"loss": "PathGradient", "head": "UnitBall" if equation == "EKN" else "Projection"},
    }
    trainer = {
        "max_steps": given["num_iterations"],
        "precision": chosen["dtype"],
        "log_every_n_steps": given["logging_frequency"],
    }
    return {
        "model": model,
        "trainer": trainer | ({} if given["verbose"] else {"enable_progress_bar": False}),
    }


def _part(class_path: str, **arguments: Any) -> dict[str, Any]:
    return {"class_path": class_path, "init_args": arguments}


def _require_fields(section: Any, fields: list[str], where: str) -> None:
    if not isinstance(section, dict):
        raise ValueError(f"{where} must be a JSON object with the fields {', '.join(fields)}.")
    for field in section:
        if field not in fields and field != "_comment":
            raise ValueError(
                f"Unknown field {field} in {where}.{hint(field, fields) or ' Remove it.'}"
            )
    for field in fields:
        if field not in section:
            raise ValueError(f"The field {field} is missing from {where}. Add it.")

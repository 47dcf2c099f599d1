"""The config that repeats a fit that was started from Python."""

import inspect
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any, get_type_hints

import yaml
from lightning.pytorch.utilities.seed import isolate_rng

from hjb_lightning import benchmarks, parts
from hjb_lightning.problem import Problem
from hjb_lightning.problem.construction import CALL, plain
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.framing import first_space
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.support.arguments import ARRAYS
from hjb_lightning.training.fingerprint import changed_functions, fingerprint
from hjb_lightning.training.plan import Plan
from hjb_lightning.training.request import Request

GUARD = re.compile(r"""^if __name__ *== *['"]__main__['"]""", re.MULTILINE)


class UnwritableError(Exception):
    """Its text says why a config cannot stand for something."""


def config_text(request: Request, plan: Plan, options: dict[str, Any], check: bool | None) -> str:
    """If it cannot repeat the fit, it says why at its top, and has no problem to run."""
    faults: list[str] = []

    def written(write: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return write(*arguments)
        except UnwritableError as fault:
            faults.append(f"This config cannot be run as it is: {fault}")
            return None

    model = {"problem": written(_problem, plan)}
    if statement_of(request.problem).policy:
        faults.append("This config cannot be run as it is: name the policy under model.policy.")
    if callable(source := request.start_from):
        faults.append("This config cannot be run as it is: start_from was a function.")
    elif source is not None:
        model["start_from"] = getattr(source, "run_id", str(source))
        if model["start_from"] is None:
            faults.append("This config cannot be run as it is: start_from was in no file or run.")
    model |= {
        name: getattr(request, name)
        for name in ("method", "effort", "learn", "normalize", "tolerance")
    }
    for role in ("critic", "actor"):
        given = _without_none(vars(getattr(request, role)))
        model[role] = {name: written(_part, part) for name, part in given.items()} or None
    if faults:
        del model["problem"]
    trainer = {}
    for name, value in options.items():
        with suppress(TypeError):
            trainer[name] = plain(str(value) if isinstance(value, Path) else value)
    if left_out := [name for name in options if name not in trainer]:
        faults.append(
            f"These trainer options were objects, and are left out: {', '.join(left_out)}."
        )
    config = {
        "seed_everything": plan.seed,
        "check": check,
        "model": _without_none(model),
        "trainer": trainer or None,
    }
    comments = "".join(f"# {' '.join(fault.split())}\n" for fault in faults)
    return comments + yaml.safe_dump(_without_none(config), sort_keys=False, allow_unicode=True)


def _without_none(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if value is not None}


def _part(part: Any) -> Any:
    with suppress(TypeError):
        if not is_dataclass(part):
            return plain(part)
        arguments = {field.name: plain(getattr(part, field.name)) for field in fields(part)}
        return {"class_path": _class_path(type(part)), "init_args": arguments}
    raise UnwritableError(f"{type(part).__name__} is not a dataclass of plain values.")


def _class_path(kind: type) -> str:
    name, module = kind.__name__, sys.modules.get(kind.__module__)
    for home in (benchmarks, parts):
        if getattr(home, name, None) is kind:
            return f"{home.__name__}.{name}"
    remedy = "Define it at the top level of a Python file."
    if getattr(module, name, None) is not kind:
        raise UnwritableError(f"{name} is made inside a function, and cannot be imported. {remedy}")
    if kind.__module__ not in ("__main__", "__mp_main__"):
        return f"{kind.__module__}.{name}"
    file = Path(getattr(module, "__file__", ""))
    if not (file.is_file() and file.suffix == ".py" and file.stem.isidentifier()):
        raise UnwritableError(f"{name} is in no file that can be imported. {remedy}")
    if not GUARD.search(file.read_text("utf-8", "replace")):
        raise UnwritableError(
            f"importing {name} from {file.name} would run that script. Put its fit under "
            '`if __name__ == "__main__":`.'
        )
    return f"{getattr(getattr(module, '__spec__', None), 'name', file.stem)}.{name}"


def _problem(plan: Plan) -> dict[str, Any]:
    problem = plan.request.problem
    kind, call = type(problem), vars(problem).get(CALL)
    path = _class_path(kind)
    if call is None or call.unwritten:
        names = ", ".join(call.unwritten) if call else "its arguments"
        raise UnwritableError(
            f"a config holds numbers, text and lists, and {kind.__name__} got more in {names}. "
            "Make those inside its __init__."
        )
    try:
        with isolate_rng(include_cuda=False):
            same = _is_the_same(_built(kind, call.arguments), plan)
    except Exception as error:
        raise UnwritableError(
            f"{kind.__name__} fails with its arguments as a config gives them "
            f"({type(error).__name__}: {error}). Annotate an array as torch.Tensor or np.ndarray."
        ) from error
    if not same:
        raise UnwritableError(
            f"{kind.__name__}'s arguments give another problem than the one that was solved. It "
            "draws random numbers, or it or its arguments were changed afterwards."
        )
    return {"class_path": path, "init_args": call.arguments}


def _built(kind: type[Problem], arguments: dict[str, Any]) -> Problem:
    hints = {name: one.annotation for name, one in inspect.signature(kind).parameters.items()}
    with suppress(NameError):
        hints = get_type_hints(kind.__init__)
    return kind(
        **{name: ARRAYS.get(hints.get(name), plain)(value) for name, value in arguments.items()}
    )


def _is_the_same(twin: Problem, plan: Plan) -> bool:
    old, space = plan.equation, first_space(twin, plan.equation.coordinates)
    equation = Equation(twin, old.dtype, "cpu", old.problem_dtype, old.habits, space)
    again = replace(plan, request=replace(plan.request, problem=twin), equation=equation)
    same_settings = again.request.settings() == plan.request.settings()
    return same_settings and not changed_functions(again, {"fingerprint": fingerprint(plan)}, 1e-6)

"""A config's keys, checked against the classes that take them, for messages that help."""

import inspect
import re
import sys
from importlib import import_module
from types import UnionType
from typing import Any, get_args, get_type_hints

from lightning.pytorch import Trainer

from hjb_lightning import benchmarks, parts
from hjb_lightning.problem import Problem
from hjb_lightning.support.arguments import hint
from hjb_lightning.training.module import ActorCritic

SECTIONS = {"model": ActorCritic, "trainer": Trainer}
SINGLE = ("seed_everything", "ckpt_path", "check", "run_name")


def public_path(text: str) -> str:
    """Class paths by way of `parts`, in place of today's modules and those of earlier releases."""
    return re.sub(
        r"\bhjb_lightning\.(?:method|learning|paths|networks|simulate|solvers)\.(?:[a-z_]+\.)+(?=[A-Z])",
        "hjb_lightning.parts.",
        text,
    )


def tidy(config: dict[str, Any]) -> dict[str, Any]:
    """The config with whole numbers as integers and classes by their full path."""
    config = _nested(config)
    _require_known(config, [*SECTIONS, *SINGLE], "")
    return {
        key: _arguments(SECTIONS[key], value, key) if key in SECTIONS else _whole(value)
        for key, value in config.items()
    }


def _nested(config: dict[Any, Any]) -> dict[str, Any]:
    """Unfold keys such as trainer.max_steps."""
    result: dict[str, Any] = {}
    for key, value in config.items():
        first, _, rest = str(key).partition(".")
        value = {rest: value} if rest else value
        both = isinstance(value, dict) and isinstance(result.get(first), dict)
        result[first] = result[first] | value if both else value
    return result


def _whole(value: Any) -> Any:
    if isinstance(value, list):
        return [_whole(entry) for entry in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _require_known(given: dict[str, Any], known: list[str], where: str) -> None:
    for key in given:
        if key not in known:
            homes = [
                f"{section}.{key}"
                for section, kind in SECTIONS.items()
                if key in inspect.signature(kind).parameters
            ]
            advice = (
                f" Did you mean {homes[0]}?"
                if homes
                else hint(key, known) or f" The choices are {', '.join(known)}."
            )
            raise ValueError(f"{where}{key} is not a setting.{advice}")


def _arguments(kind: type, given: Any, where: str) -> Any:
    if given is None:
        return {}
    if not isinstance(given, dict):
        raise ValueError(f"{where} must hold keys and values, not {given!r}.")
    given, parameters = _nested(given), inspect.signature(kind).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        _require_known(given, list(parameters), f"{where}.")
    try:
        hints = get_type_hints(kind.__init__)  # type: ignore[misc]
    except NameError:
        hints = {}
    return {key: _value(hints.get(key), value, f"{where}.{key}") for key, value in given.items()}


def _value(annotation: Any, value: Any, where: str) -> Any:
    if isinstance(annotation, UnionType):
        annotation = get_args(annotation)[0]
    if annotation in (parts.Critic, parts.Actor):
        return _arguments(annotation, value, where)
    if (
        value is not None
        and inspect.isabstract(annotation)
        and annotation.__module__.startswith("hjb_lightning")
    ):
        return _instance(annotation, value, where)
    return _whole(value) if "int" in str(annotation) else value


def _instance(base: type, value: Any, where: str) -> Any:
    value = _nested(value) if isinstance(value, dict) else {"class_path": value}
    if "class_path" not in value and not hint("class_path", value):
        return value  # it may amend a class that an earlier config names
    _require_known(value, ["class_path", "init_args", "dict_kwargs"], f"{where}.")
    path = public_path(str(value["class_path"]))
    kind = find_class(path, base, where)
    arguments = _arguments(kind, value.get("init_args"), f"{where}.init_args")
    path = path if "." in path else f"{(benchmarks if base is Problem else parts).__name__}.{path}"
    return value | {"class_path": path, "init_args": arguments}


def find_class(path: str, base: type, where: str) -> type:
    module_name, _, name = path.rpartition(".")
    try:
        module = (
            import_module(module_name) if module_name else benchmarks if base is Problem else parts
        )
    except Exception as error:
        from pkgutil import iter_modules

        nearby = hint(
            module_name,
            [found.name for found in iter_modules(sys.path[:2])]
            + ["hjb_lightning.benchmarks", "hjb_lightning.parts"],
        )
        missing = isinstance(error, ModuleNotFoundError) and module_name.startswith(
            error.name or "?"
        )
        advice = (
            (nearby or " Put its Python file beside the config, or in the working folder.")
            if missing
            else ""
        )
        raise ValueError(
            f"{where}: cannot import {module_name}: {type(error).__name__}: {error}.{advice}"
        ) from error
    choices = [
        key
        for key, item in vars(module).items()
        if isinstance(item, type) and issubclass(item, base) and item is not base
    ]
    if name not in choices:
        advice = hint(name, choices) or f" It has: {', '.join(choices) or 'none'}."
        raise ValueError(f"{where}: {module.__name__} has no {base.__name__} named {name}.{advice}")
    return getattr(module, name)

"""Checks of plain arguments, with messages that name them."""

import difflib
import math
from collections.abc import Iterable
from importlib import import_module
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

MOST_DIMENSIONS = 2000
# What a config's list becomes, for an argument that is annotated with one of these.
ARRAYS: dict[Any, Any] = {Tensor: torch.tensor, np.ndarray: np.array}


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, at least `least`. 1e4 counts as one."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not (isinstance(value, Integral) or float(value).is_integer()) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}.")
    return int(value)  # type: ignore[call-overload]


def flag(name: str, value: Any, optional: bool = False) -> bool:
    """True or False, also as 1 or 0, or as NumPy's or torch's. If optional, None is False."""
    is_scalar = isinstance(value, np.generic | np.ndarray | Tensor) and value.ndim == 0
    plain = value.item() if is_scalar else value
    if not ((isinstance(plain, Real) and plain in (0, 1)) or (optional and plain is None)):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(plain)


def number(name: str, value: Any) -> float:
    """A finite number."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    """A finite number above zero."""
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        raise ValueError(f"{name} must be {'0 or more' if or_zero else 'above 0'}, not {value}.")
    return result


def vector(name: str, values: Any, finite: bool = True) -> Tensor:
    """A float64 vector with at least one entry; a number counts as one."""
    try:
        result = torch.atleast_1d(torch.as_tensor(values, dtype=torch.float64))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a list of numbers, not {values!r}.") from error
    if result.ndim != 1 or len(result) == 0:
        raise ValueError(f"{name} must be a flat list with one number for each axis.")
    if result.isnan().any() or (finite and result.isinf().any()):
        raise ValueError(f"{name} must hold finite numbers, not {result.tolist()}.")
    return result.detach().cpu().clone()


def listed(name: str, given: Any, *kinds: type) -> list[Any]:
    """None, one object of these classes, or a list of them."""
    items = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    for item in items:
        if not isinstance(item, kinds):
            names = " or ".join(f"hjb.{kind.__name__}" for kind in kinds)
            raise TypeError(f"{name} must be an {names} or a list of them, not {item!r}.")
    return items


def dimension(value: Any) -> int:
    if (result := count("dim", value)) > MOST_DIMENSIONS:
        raise ValueError(f"dim = {result} is above the limit of {MOST_DIMENSIONS}.")
    return result


def choice(name: str, value: Any, choices: Iterable[str]) -> Any:
    if value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(choices)}, not {value!r}.{hint(value, choices)}"
        )
    return value


def hint(word: Any, choices: Iterable[str]) -> str:
    """A sentence that names the nearest of the choices, if one is near."""
    nearest = difflib.get_close_matches(str(word), list(choices), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]}?" if nearest else ""


def needed(package: str, extra: str) -> Any:
    """An optional package, imported."""
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(
            f"This needs the extra {extra!r}: pip install {package.partition('.')[0]}"
        ) from error

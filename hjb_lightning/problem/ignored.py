"""What a subclass says that nothing reads: a misspelt method, or a term left as an attribute."""

import dis
import inspect
import re
import warnings
from collections.abc import Iterator
from difflib import get_close_matches
from types import CodeType
from typing import Any

from hjb_lightning.problem.calling import OF_STATE_AND_CONTROL, arguments_of, stated_functions
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.statement import statement_of

METHODS = (
    "drift",
    "diffusion",
    "running_cost",
    "boundary_cost",
    "discount",
    "exact_value",
    "exact_control",
)
FIRST_ARGUMENTS = {"x", "u", "t", "state"}  # a method that takes one looks like a coefficient
LIKE_DISCOUNT = re.compile(r"gamma|rho|.*dis?co?u?nt.*")
LIKE_MAXIMIZE = re.compile(r"(is_)?max(imi[sz]\w*)?|reward")
# Terms of other kinds of problem.
UNSUPPORTED = re.compile(
    r"(time_)?horizon|terminal_\w+|stopping\w*|reflect\w*|periodic|average|ergodic|regimes|jumps?"
    r"|(state_)?constraints?"
)


def warn_of_ignored(problem: Problem) -> None:
    for name, remedy in ignored(problem):
        warnings.warn(
            f"{type(problem).__name__}.{name} is ignored: neither the solver nor the class reads "
            f"it. {remedy} If that is meant, start its name with an underscore.",
            stacklevel=2,
        )
    for name in unread_parameters(problem):
        warnings.warn(
            f"The parameter {name} is ignored: no function of {type(problem).__name__} names it, "
            f"so V does not depend on it. Add it as an argument, as in drift(self, x, u, {name}).",
            stacklevel=2,
        )


def unread_parameters(problem: Problem) -> list[str]:
    statement = statement_of(problem)
    functions = [
        *(getattr(problem, name, None) for name in (*OF_STATE_AND_CONTROL, "boundary_cost")),
        *(getattr(problem, name) for name in statement.final_costs),
        *stated_functions(problem).values(),
        getattr(problem.controls, "bounds", None),
        statement.policy,
    ]
    named = {one.name for function in functions for one in arguments_of(function) or ()}
    return [name for name in statement.extras.parameters if name not in named]


def ignored(problem: Problem) -> Iterator[tuple[str, str]]:
    """Each name, with a remedy."""
    classes = [kind for kind in type(problem).__mro__[::-1] if not _is_a_library_class(kind)]
    members = [item for owner in (*classes, problem) for item in vars(owner).items()]
    read = {name for _, member in members for name in _attributes_read(member)}
    if not callable(problem.discount) and any(
        name == "discount" and inspect.isfunction(member) for name, member in members
    ):
        yield "discount", f"The argument discount={problem.discount} overrides it: leave that out."
    for name, member in dict(members).items():
        if name.startswith("_") or name in (
            *read,
            *METHODS,
            *statement_of(problem).final_costs,
            "maximize",
            "domain",
            "controls",
        ):
            continue
        if inspect.isfunction(function := getattr(member, "__func__", member)):
            if argument := {"terminal_cost": "horizon=T", "stopping_cost": "stopping=True"}.get(
                name
            ):
                yield name, f"Pass {argument} to super().__init__."
            elif close := get_close_matches(name, METHODS, 1, 0.7):
                yield name, f"Did you mean {close[0]}?"
            elif FIRST_ARGUMENTS & set(
                function.__code__.co_varnames[:2][: function.__code__.co_argcount]
            ):
                yield name, f"The solver calls {', '.join(METHODS)}."
        elif not (isinstance(member, int | float | str | list | tuple) and member):
            continue
        elif LIKE_DISCOUNT.fullmatch(name.lower()) and problem.discount == 0:
            yield name, "The discount is 0: pass discount=… to super().__init__."
        elif LIKE_MAXIMIZE.fullmatch(name.lower()) and not problem.maximize:
            yield name, "Costs are minimised: pass maximize=True to super().__init__."
        elif UNSUPPORTED.fullmatch(name.lower()):
            yield name, "Such terms are keyword arguments of super().__init__: see the guide."


def _is_a_library_class(kind: type) -> bool:
    return kind in Problem.__mro__ or kind.__module__.partition(".")[0] == "torch"


def _attributes_read(member: Any) -> Iterator[str]:
    """By its code, so that a method counts as used even if only `__init__` calls it."""
    for holder in "__func__", "fget", "func", "__wrapped__":
        if inspect.getattr_static(member, holder, None) is not None:
            member = getattr(member, holder)
    code = member.__code__ if inspect.isfunction(member) else member
    if isinstance(code, CodeType):
        for instruction in dis.get_instructions(code):
            if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"):
                yield instruction.argval
        for constant in code.co_consts:
            yield from [constant] if isinstance(constant, str) else _attributes_read(constant)

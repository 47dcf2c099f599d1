"""The user's names for the states and the controls, in tables, pictures and messages."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from hjb_lightning.problem.extras import Extras

# Columns of results, and arguments of `plot`.
TAKEN = "value", "regime", "inside", "stops", "show", "path", "problem"
MOST_SHOWN = 6  # entries of a point


@dataclass
class Names:
    """Each list is empty if the user gave none."""

    states: list[str] = field(default_factory=list)
    actions: list[str] = field(default_factory=list)

    @classmethod
    def checked(cls, states: Any, actions: Any, dim: int, controls: int, extras: Extras) -> "Names":
        names = cls(_listed("states", states, dim), _listed("actions", actions, controls))
        taken = {*TAKEN, *extras.ranges}
        for name in (
            *names.of_states(dim),
            *names.of_actions(controls),
            *names.of_gradient(dim),
        ):
            if name in taken and (names.states or names.actions):
                raise ValueError(
                    f"The name {name!r} is taken. States, actions and parameters each need their "
                    f"own, and none of {', '.join(TAKEN)}."
                )
            taken.add(name)
        return names

    def of_states(self, count: int, pattern: str = "x_{}") -> list[str]:
        return self.states or [pattern.format(axis) for axis in range(count)]

    def of_actions(self, count: int, pattern: str = "control_{}") -> list[str]:
        return self.actions or [pattern.format(axis) for axis in range(count)]

    def of_gradient(self, count: int) -> list[str]:
        return [f"gradient_{name}" for name in self.of_states(count, "{}")]

    def point(self, x: Any, extras: Extras) -> str:
        """For a message. `x` holds a state and its extras."""
        entries, states = x.tolist(), len(x) - len(extras.ranges)
        state = equalities("x", self.states, entries[:states])
        if not extras.ranges:
            return state
        return f"{state}, {equalities('', list(extras.ranges), entries[states:])}"

    def control(self, u: Any) -> str:
        return equalities("u", self.actions, u.tolist())


def equalities(letter: str, names: Sequence[str], entries: Sequence[float]) -> str:
    entries, more = entries[:MOST_SHOWN], ", …" * (len(entries) > MOST_SHOWN)
    if not names:
        return f"{letter} = {[float(f'{entry:.4g}') for entry in entries]}"
    pairs = zip(names, entries, strict=False)
    # The solver's own coordinate for a regime is not yet rounded.
    rounded = ((name, round(entry) if name == "regime" else entry) for name, entry in pairs)
    return ", ".join(f"{name} = {entry:.4g}" for name, entry in rounded) + more


def _listed(argument: str, given: Any, count: int) -> list[str]:
    if given is None:
        return []
    try:
        names = [given] if isinstance(given, str) else list(given)
    except TypeError:
        names = [given]
    if isinstance(given, set | frozenset) or not all(
        isinstance(name, str) and name.strip() and name.isprintable() for name in names
    ):
        raise TypeError(f'{argument} must be a list of names, as in ["a", "b"], not {given!r}.')
    if names and len(names) != count:
        raise ValueError(f"{argument} has {len(names)} names, and the problem needs {count}.")
    return [str(name) for name in names]

"""The call that made a problem, so that a config can make it again."""

import inspect
from types import FrameType
from typing import Any

CALL = "_hjb_call"
MOST_NUMBERS = 20_000  # of an array, which then takes half of the largest config


class Call:
    """The arguments of the outermost __init__ of `instance` on the stack, as plain data."""

    def __init__(self, instance: object, frame: FrameType | None) -> None:
        given: dict[str, Any] = {}
        while frame and (found := inspect.getargvalues(frame)).args:
            if found.locals.get(found.args[0]) is not instance:
                break
            if frame.f_code.co_name == "__init__":
                given = {name: found.locals.get(name) for name in found.args[1:]}
                more = found.locals.get(found.keywords or "")
                given |= more if isinstance(more, dict) else {}
            frame = frame.f_back
        parameters = inspect.signature(type(instance).__init__).parameters
        self.arguments: dict[str, Any] = {}
        self.unwritten: list[str] = []
        for name, value in given.items():
            if name not in parameters or value is not parameters[name].default:
                try:
                    self.arguments[name] = plain(value)
                except (TypeError, RecursionError):
                    self.unwritten.append(name)


def plain(value: Any) -> Any:
    """As numbers, text, lists and mappings, or a TypeError."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list | tuple) and len(value) <= MOST_NUMBERS:
        return [plain(entry) for entry in value]
    if type(value) is dict and all(type(key) is str for key in value):
        return {key: plain(entry) for key, entry in value.items()}
    is_array = hasattr(value, "tolist") and hasattr(value, "reshape")
    if is_array and len(value.reshape(-1)) <= MOST_NUMBERS:
        return plain(value.tolist())
    raise TypeError(f"A config cannot hold a {type(value).__name__}.")

"""Lightning's parser, with short errors and a short help."""

import argparse
import inspect
import re
from typing import Any, Literal, NoReturn, get_args, get_origin

from lightning.pytorch.cli import LightningArgumentParser

from hjb_lightning import benchmarks, parts
from hjb_lightning.cli.fit_options import fit_help
from hjb_lightning.support.arguments import hint


def choices_of(action: argparse.Action) -> list[str]:
    """The names that an option takes, if it takes one of a few."""
    options = get_args(getattr(action, "_typehint", None))
    if options and get_origin(options[0]) is Literal:  # one that may be left out
        options = get_args(options[0])
    if options and inspect.isabstract(options[0]):
        return [name for name in parts.__all__ if issubclass(getattr(parts, name), options[0])]
    return [option for option in options if isinstance(option, str)]


class Parser(LightningArgumentParser):
    def format_help(self, formatter: Any = None) -> str:
        return fit_help()

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One short message in place of the usage text."""
        text, actions = (
            " ".join(str(message).split()),
            {action.dest: action for action in self._actions},
        )
        key = re.search(r"""(?:nrecognized arguments: --|[Oo]ption '|[Kk]ey ['"])([\w.]+)""", text)
        value = re.search(r"(?:Got|Given) value: (\S+)$", text)
        if "required: model.problem" in text:
            raise ValueError(
                "No problem is named. Give --config a file that has model.problem, or a shipped "
                "name such as lqr_5d."
            )
        if key and value and key[1] in actions and (choices := choices_of(actions[key[1]])):
            raise ValueError(
                f"{key[1]} must be one of {', '.join(choices)}, not "
                f"{value[1]}.{hint(value[1], choices)}"
            )
        kinds = [getattr(module, name) for module in (benchmarks, parts) for name in module.__all__]
        names = [*actions, *(name for kind in kinds for name in inspect.signature(kind).parameters)]
        unknown = [word for word in re.findall(key.re, text) if word not in names] if key else []
        noise = r"Does not validate .*?Errors:|- Expected a <class 'NoneType'>|Given value type.*?>"
        text = re.sub(r"a <class '(\w+)'>", r"a value of type \1", re.sub(noise, "", text))
        raise ValueError(
            " ".join(text.split())[:500] + "." + (hint(unknown[-1], names) if unknown else "")
        )

"""Lightning's parser, with short errors and a short help."""

import argparse
import inspect
import re
from typing import Any, NoReturn, get_args

from lightning.pytorch.cli import LightningArgumentParser

from hjb_lightning import benchmarks, parts
from hjb_lightning.arguments import hint

TRAINER_HELP = {
    "max_steps": "The number of iterations. By default it follows from --model.effort.",
    "accelerator": "cpu or cuda.",
    "devices": "The number of processes or GPUs on each node; 1 by default.",
    "num_nodes": "The number of machines.",
    "strategy": "ddp, to train on several devices.",
    "precision": "32-true or 64-true. By default, 32-true unless the problem's units need more.",
    "logger": "false turns MLflow off.",
    "default_root_dir": "Where checkpoints and solutions go; mlruns by default.",
    "enable_progress_bar": "false hides the progress bar.",
}
OTHER_HELP = {
    "config": "A YAML file, or a shipped name such as lqr_5d or paper/lqr_5d.",
    "print_config": "Print the config that the other options add up to, and exit.",
    "seed_everything": "The seed; 0 by default.",
    "model.problem": "The problem's class. Its arguments follow, as in --model.problem.dim 10.",
}


def _choices(action: argparse.Action) -> list[str]:
    """The names that an option takes, if it takes one of a few."""
    options = get_args(getattr(action, "_typehint", None))
    if options and inspect.isabstract(options[0]):
        return [name for name in parts.__all__ if issubclass(getattr(parts, name), options[0])]
    return [option for option in options if isinstance(option, str)]


class Parser(LightningArgumentParser):
    def format_help(self, formatter: Any = None) -> str:
        plain = argparse.ArgumentParser(
            self.prog,
            self.usage,
            self.description,
            epilog=(
                "An option that is left out follows from probing the problem. See docs/settings.md."
            ),
        )
        for action in self._actions:
            section, _, name = action.dest.partition(".")
            text = TRAINER_HELP.get(name) if section == "trainer" else action.help
            text = OTHER_HELP.get(action.dest, text)
            if (
                not text
                or "help" in action.dest
                or action.dest in ("model", "model.critic", "model.actor")
            ):
                continue
            if section == "model" and (choices := _choices(action)):
                text += f" One of {', '.join(choices)}."
            how: dict[str, Any] = (
                {"action": "store_true"} if action.dest == "print_config" else {"metavar": "X"}
            )
            plain.add_argument(f"--{action.dest}", help=text, **how)
        return plain.format_help()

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
        if key and value and key[1] in actions and (choices := _choices(actions[key[1]])):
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

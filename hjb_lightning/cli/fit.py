"""`fit`: the LightningCLI program."""

import argparse
import inspect
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from hjb_lightning import benchmarks, config, fitting, machine, parts
from hjb_lightning.arguments import hint
from hjb_lightning.callbacks.survival import Stopped
from hjb_lightning.cli import COMMANDS, keys
from hjb_lightning.module import ActorCritic

SHOWN = {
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


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One short message in place of the usage text."""
        lines = [line.strip(" -") for line in str(message).splitlines() if line.strip()]
        lines = [
            line
            for line in lines
            if not re.search(r"NoneType|^Errors:|^Subtypes:|Does not validate against any", line)
        ]
        text = " ".join(dict.fromkeys(lines))[:600]
        if unknown := re.search(
            r"(?:[Uu]nrecognized arguments: --|[Oo]ption '|[Kk]ey ')([\w.]+)", text
        ):
            names = [action.dest for action in self._actions]
            kinds = [
                getattr(module, name) for module in (benchmarks, parts) for name in module.__all__
            ]
            if unknown[1] not in names:
                text += hint(
                    unknown[1],
                    [
                        *names,
                        *(name for kind in kinds for name in inspect.signature(kind).parameters),
                    ],
                )
        raise ValueError(text)


class Program(LightningCLI):
    """Parses the command line and builds the module. `fitting` builds the trainer."""

    def __init__(self, arguments: list[str]) -> None:
        sys.path.append(str(Path.cwd()))
        description = (
            f"{COMMANDS['fit']} Every other option of Lightning's Trainer is taken as "
            "--trainer.NAME."
        )
        with machine.quiet():
            super().__init__(
                ActorCritic,
                args=[
                    self._prepared(argument, before)
                    for before, argument in zip(["", *arguments], arguments, strict=False)
                ],
                run=False,
                parser_class=Parser,
                parser_kwargs={
                    "prog": "hjb-lightning fit",
                    "description": description,
                    "usage": "%(prog)s --config NAME_OR_FILE [options]",
                    "dump_header": None,
                },
                seed_everything_default=0,
                trainer_defaults={"devices": 1},
                save_config_callback=None,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )

    @staticmethod
    def _prepared(argument: str, before: str) -> str:
        if argument == "--print_config":
            return "--print_config=skip_null"
        if argument.startswith("--") and "=" in argument:
            flag, _, value = argument.partition("=")
            return f"{flag}={Program._prepared(value, flag)}"
        if before in ("--config", "-c"):
            return yaml.safe_dump(keys.tidy(config.read(argument)))
        if (
            config.EXPONENT.match(argument)
            and float(argument).is_integer()
            and before != "--run_name"
        ):
            return str(int(float(argument)))
        return argument

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="Resume from this checkpoint; 'last' is the newest with the same settings.",
        )
        parser.add_argument(
            "--check",
            type=bool | None,
            help="End with the check. By default, if the problem has no exact solution.",
        )
        parser.add_argument("--run_name", type=str | None, help="The run's name in MLflow.")
        parser.add_lightning_class_args(ActorCritic, "model")
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        for action in parser._actions:
            section, _, name = action.dest.partition(".")
            if section == "trainer":
                action.help = SHOWN.get(name, argparse.SUPPRESS)
            elif name.endswith(".help") and name != "problem.help":
                action.help = argparse.SUPPRESS

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        return None


def main(arguments: list[str]) -> int:
    program = Program(arguments)
    settings = program.config_init
    text = program.parser.dump(program.config, skip_none=True)
    try:
        fitting.fit(
            program.model,
            dict(vars(settings.trainer)),
            int(settings.seed_everything),
            settings.check,
            settings.run_name,
            settings.ckpt_path,
            text,
        )
    except Stopped as stop:
        return 128 + stop.number
    return 0

"""`fit`: the LightningCLI program."""

import re
import sys
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from hjb_lightning import config, fitting, machine
from hjb_lightning.callbacks.survival import Stopped
from hjb_lightning.cli import COMMANDS, keys
from hjb_lightning.cli.parser import Parser
from hjb_lightning.module import ActorCritic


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
        parser.set_defaults({"trainer.devices": 1})

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        return None


def main(arguments: list[str]) -> int:
    program = Program(arguments)
    settings = program.config_init
    text = program.parser.dump(program.config, skip_none=True)
    text = re.sub(r"hjb_lightning\.method\.\w+\.", "hjb_lightning.parts.", text)  # the public path
    try:
        solution = fitting.fit(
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
    if solution.report and not solution.report.ok:
        print("Warning: the check finds this solution poor.", file=sys.stderr)
    return 0

"""The LightningCLI program, which turns configs and flags into a module."""

import sys
from pathlib import Path
from typing import Any

import yaml
from jsonargparse.typing import register_type
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from hjb_lightning.cli import keys
from hjb_lightning.cli.parser import Parser
from hjb_lightning.support import configs, machine
from hjb_lightning.support.arguments import ARRAYS
from hjb_lightning.training.module import ActorCritic

for _kind, _from_list in ARRAYS.items():
    register_type(_kind, _kind.tolist, _from_list, fail_already_registered=False)


class Program(LightningCLI):
    """Parses the command line and builds the module. `training.fit` builds the trainer."""

    def __init__(self, arguments: list[str]) -> None:
        sys.path.append(str(Path.cwd()))
        prepared = [
            self._prepared(argument, before)
            for before, argument in zip(["", *arguments], arguments, strict=False)
        ]
        # The parser's own default cannot be told from a 0 that the user typed.
        self.has_seed = any("seed_everything" in argument for argument in prepared)
        with machine.quiet():
            super().__init__(
                ActorCritic,
                args=prepared,
                run=False,
                parser_class=Parser,
                parser_kwargs={"prog": "hjb-lightning fit", "dump_header": None},
                seed_everything_default=0,
                save_config_callback=None,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )

    @staticmethod
    def _prepared(argument: str, before: str) -> str:
        if argument == "--print_config":
            return "--print_config=skip_unset"
        if argument.startswith("--") and "=" in argument:
            flag, _, value = argument.partition("=")
            return f"{flag}={Program._prepared(value, flag)}"
        if before in ("--config", "-c"):
            return yaml.safe_dump(keys.tidy(configs.read(argument)))
        if (
            configs.EXPONENT.match(argument)
            and float(argument).is_integer()
            and before != "--run_name"
        ):
            return str(int(float(argument)))
        return keys.public_path(argument)

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None)
        parser.add_argument("--check", type=bool | None)
        parser.add_argument("--run_name", type=str | None)
        parser.add_class_arguments(
            ActorCritic, "model", skip={"seed"}, sub_configs=True, fail_untyped=False
        )
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        parser.set_defaults({"trainer.devices": 1})

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        return None

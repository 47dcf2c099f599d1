"""`convert`: translate a config of the authors' program."""

import argparse
import json
from pathlib import Path

import yaml

from hjb_lightning.cli import COMMANDS


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("hjb-lightning convert", description=COMMANDS["convert"])
    parser.add_argument("file", type=Path, help="The authors' JSON config.")
    parser.add_argument(
        "output", type=Path, nargs="?", help="The YAML file to write. By default it is printed."
    )
    options = parser.parse_args(arguments)

    from hjb_lightning.paper import authors_configs
    from hjb_lightning.support import encodings, files

    if options.output and options.output.exists():
        raise FileExistsError(f"{options.output} exists. Remove it, or name another file.")
    try:
        theirs = json.loads(encodings.read_config_text(options.file))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{options.file} is not valid JSON: {error}.") from error
    ours = yaml.safe_dump(authors_configs.convert(theirs), sort_keys=False, default_flow_style=None)
    if options.output is None:
        print(ours, end="")
        return
    with files.replacing(options.output) as scratch:
        scratch.write_text(ours, encoding="utf-8")

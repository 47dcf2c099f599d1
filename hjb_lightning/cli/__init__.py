"""The command line. Each command imports what it needs only once it is chosen."""

import os
import sys
from importlib import import_module

from hjb_lightning.support.encodings import spell_out_missing_signs
from hjb_lightning.support.version import __version__

COMMANDS = {
    "fit": "Solve a problem and track the run in MLflow.",
    "check": "Estimate how good a solution is.",
    "predict": "Write V, u and the gradient of V for the points in a table.",
    "plot": "Draw V, u, sample paths or the error along chosen axes.",
    "export": "Write a solution as ONNX or torch.export.",
    "convert": "Turn a JSON config of the authors' program into a YAML config.",
    "reproduce": "Rerun the paper's tables and figures.",
}
USAGE = "\n".join(
    [
        "usage: hjb-lightning COMMAND [options]",
        "",
        "Solve static Hamilton-Jacobi-Bellman equations with a neural actor-critic method.",
        "",
        *(f"  {name:<11}{summary}" for name, summary in COMMANDS.items()),
        "",
        "hjb-lightning COMMAND --help lists a command's options, and --version prints the version.",
        "Start with: hjb-lightning fit --config lqr_5d",
    ]
)


def main(arguments: list[str] | None = None) -> int:
    spell_out_missing_signs()
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"hjb-lightning {__version__}" if command == "--version" else USAGE)
        return 0
    try:
        if command not in COMMANDS:
            from hjb_lightning.support.arguments import choice

            choice("The command", command, COMMANDS)
        return import_module(f"{__name__}.{command}").main(rest) or 0
    except (ValueError, TypeError, OSError, ImportError, ArithmeticError) as error:
        if os.environ.get("HJB_TRACEBACK"):
            raise
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130

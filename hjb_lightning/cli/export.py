"""`export`: write a solution as ONNX or torch.export."""

import argparse
from pathlib import Path

from hjb_lightning.cli import COMMANDS


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("hjb-lightning export", description=COMMANDS["export"])
    parser.add_argument("solution", help="A solution file, a checkpoint or an MLflow run id.")
    parser.add_argument("output", type=Path, help="FILE.onnx, or FILE.pt2 for torch.export.")
    options = parser.parse_args(arguments)

    from hjb_lightning.solution import load
    from hjb_lightning.solution.answers import outputs_of

    solution = load(options.solution)
    solution.export(options.output)
    dtype, extras = solution.snapshot.dtype, solution.snapshot.outline.extras.ranges
    columns = "".join(f" + {name}" for name in extras)
    print(
        f"Wrote {options.output}: x, (batch, d{columns}) in {str(dtype).removeprefix('torch.')}, "
        f"gives {', '.join(outputs_of(solution.snapshot))}."
    )

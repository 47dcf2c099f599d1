"""`predict`: evaluate a solution on the points in a file."""

import argparse
import codecs
import sys
from pathlib import Path

from hjb_lightning.cli import COMMANDS


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("hjb-lightning predict", description=COMMANDS["predict"])
    parser.add_argument("solution", help="A solution file, a checkpoint or an MLflow run id.")
    parser.add_argument("points", type=Path, help="A CSV or .npy file with one point in each row.")
    parser.add_argument("output", type=Path, help="The CSV or .npy file to write.")
    parser.add_argument(
        "--columns", nargs="+", help="The coordinates' columns, by name or by number from 1."
    )
    parser.add_argument("--delimiter", help="The character between cells, if it is not detected.")
    parser.add_argument(
        "--encoding", help="For a CSV file that is neither UTF-8 nor UTF-16, such as cp1252."
    )
    options = parser.parse_args(arguments)
    if not options.points.is_file():
        raise FileNotFoundError(f"There is no file of points at {options.points}.")
    if options.output.resolve() in (options.points.resolve(), Path(options.solution).resolve()):
        raise ValueError(
            f"The output would overwrite {options.output}, which is an input. Name another file."
        )
    try:
        codecs.lookup(options.encoding or "utf-8")
    except LookupError as error:
        raise ValueError(
            f"--encoding {options.encoding} is unknown. Try cp1252 or utf-16."
        ) from error

    from tqdm import tqdm

    from hjb_lightning.solution import load
    from hjb_lightning.support import machine
    from hjb_lightning.tables.reading import CsvPoints, NpyPoints
    from hjb_lightning.tables.writing import predict

    machine.keep_freed_memory()
    solution = load(options.solution)
    extras = list(solution.snapshot.outline.extras.ranges)
    dim = solution.snapshot.domain.dim + len(extras)
    source: CsvPoints | NpyPoints
    if options.points.suffix.lower() == ".npy":
        source = NpyPoints(options.points, dim)
    else:
        source = CsvPoints(
            options.points, dim, options.columns, options.encoding, options.delimiter, extras
        )
        print(f"The coordinates are {', '.join(source.coordinate_names)}, in that order.")
    with tqdm(
        total=source.count,
        unit=" rows",
        unit_scale=True,
        delay=2,
        mininterval=0.5 if sys.stderr.isatty() else 10,
    ) as bar:
        rows, outside = predict(solution, source, options.output, bar.update)
    print(f"Wrote {rows:,} rows to {options.output}.")
    if outside:
        print(
            f"Warning: {outside:,} points lie outside the domain, where the results mean nothing. "
            "They have inside = 0.",
            file=sys.stderr,
        )

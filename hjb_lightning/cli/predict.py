"""`predict`: evaluate a solution on the points in a file."""

import argparse
import codecs
import os
import sys
from pathlib import Path

from hjb_lightning.cli import COMMANDS


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("hjb-lightning predict", description=COMMANDS["predict"])
    parser.add_argument("solution", help="A solution file, a checkpoint or an MLflow run id.")
    parser.add_argument(
        "points", type=Path, help="One point in each row: CSV, .xlsx, Parquet or .npy."
    )
    parser.add_argument(
        "output", type=Path, help="The file to write: .csv, .tsv, .xlsx, .parquet or .npy."
    )
    parser.add_argument(
        "--columns", nargs="+", help="The coordinates' columns, by name or by number from 1."
    )
    parser.add_argument("--delimiter", help="The character between cells, if it is not detected.")
    parser.add_argument(
        "--encoding", help="For a CSV file that is neither UTF-8 nor UTF-16, such as cp1252."
    )
    parser.add_argument("--sheet", help="The worksheet to read, if it is not the first.")
    parser.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="Whether a first row of numbers, such as 0,1, is a header.",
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
    from hjb_lightning.solution.answers import untrained
    from hjb_lightning.support import machine
    from hjb_lightning.tables.choosing import Wanted
    from hjb_lightning.tables.predicting import predict
    from hjb_lightning.tables.reading import points_in

    machine.keep_freed_memory()
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own hoards 100 MB
    solution = load(options.solution)
    outline, dim = solution.snapshot.outline, solution.domain.dim
    wanted = Wanted(outline.inputs[:dim], outline.inputs[dim:], options.columns)
    source = points_in(
        options.points, wanted, options.encoding, options.delimiter, options.sheet, options.header
    )
    for notice in (early := list(source.notices)):
        print(notice)
    with tqdm(
        total=source.count,
        unit=" rows",
        unit_scale=True,
        delay=2,
        mininterval=0.5 if sys.stderr.isatty() else 10,
    ) as bar:
        rows, outside = predict(solution, source, options.output, bar.update)
    print(*source.notices[len(early) :], f"Wrote {rows:,} rows to {options.output}.", sep="\n")
    if warning := untrained(solution.snapshot):
        print(f"Warning: {warning}", file=sys.stderr)
    if outside:
        print(
            f"Warning: {outside:,} points lie outside the domain or its region, where the results "
            "cannot be trusted. They have inside = 0.",
            file=sys.stderr,
        )

"""V, u and ∇V for a stream of points."""

from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import torch

from hjb_lightning.solution import Solution, columns
from hjb_lightning.solution.answers import Answers
from hjb_lightning.solution.points import require_solved
from hjb_lightning.support import files, garbage
from hjb_lightning.tables.points import Piece, Points
from hjb_lightning.tables.writing import Block, writer_for


def predict(
    solution: Solution, source: Points, output: Path, advance: Callable[[int], object]
) -> tuple[int, int]:
    """Returns how many rows were written, and how many of them lie outside the domain or region."""
    outline, answers = solution.snapshot.outline, Answers(solution.snapshot, torch.float64)
    names = [*outline.inputs, *answers.table(outline.example(1))]
    rows, outside, pieces = 0, 0, iter(source)
    empty = Piece(np.empty((0, len(outline.inputs))), [[] for _ in source.carried_names])

    def blocks() -> Iterator[Block]:
        nonlocal rows, outside
        for points, carried in chain([next(pieces, empty)], pieces):
            require_solved(x := torch.from_numpy(points), outline.extras)
            results = answers.table(x)
            yield Block(carried, list(points.T), list(results.values()))
            rows, outside = rows + len(x), outside + int((~results["inside"]).sum())
            advance(len(x))

    write = writer_for(output)
    with garbage.short_collections(), files.replacing(output) as scratch:
        write(scratch, [*columns.apart(source.carried_names, names), *names], blocks())
    return rows, outside

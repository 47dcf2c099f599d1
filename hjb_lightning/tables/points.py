"""Points from a file whose columns have types, read in pieces."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hjb_lightning.support.arguments import needed
from hjb_lightning.tables.choosing import Wanted

ROWS = 16_384


class Piece(NamedTuple):
    points: np.ndarray
    carried: list[Any]  # each other column, as a list or an Arrow array


class Points(ABC):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.count: int | None = None
        self.carried_names: list[str] = []
        self.notices: list[str] = []  # for the user; reading may add some

    @abstractmethod
    def __iter__(self) -> Iterator[Piece]: ...


class NpyPoints(Points):
    def __init__(self, path: Path, wanted: Wanted) -> None:
        super().__init__(path)
        self.dim = dim = len(wanted.inputs)
        try:
            array = np.load(path, mmap_mode="r")
        except OSError:
            raise
        except Exception as error:  # NumPy raises many kinds, depending on which byte is wrong
            raise ValueError(
                f"{path} is not a whole .npy array of numbers. Save it with numpy.save."
            ) from error
        shape: tuple[int, ...] = getattr(array, "shape", ())
        if (
            shape[1:] != (dim,) and not (len(shape) == 1 and dim in (1, shape[0]))
        ) or array.dtype.kind not in "fiu":
            raise ValueError(f"{path} has shape {shape}; it must hold real numbers, (rows, {dim}).")
        self.count = array.size // dim

    def __iter__(self) -> Iterator[Piece]:
        for start in range(0, self.count or 0, ROWS):
            # Mapped anew each time, so that pages already read do not stay in memory.
            points = np.array(
                np.load(self.path, mmap_mode="r").reshape(-1, self.dim)[start : start + ROWS],
                dtype=np.float64,
            )
            if (broken := ~np.isfinite(points).all(-1)).any():
                raise ValueError(
                    f"{self.path}, row {start + broken.argmax()} (from 0): NaN or infinite. "
                    "Remove that row."
                )
            yield Piece(points, [])


class ParquetPoints(Points):
    def __init__(self, path: Path, wanted: Wanted) -> None:
        super().__init__(path)
        self.arrow, parquet = needed("pyarrow", "tables"), needed("pyarrow.parquet", "tables")
        try:
            self.file = parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**16)
        except (OSError, self.arrow.ArrowException) as error:
            raise self._damaged() from error
        schema, types = self.file.schema_arrow, self.arrow.types
        kinds = types.is_integer, types.is_floating, types.is_decimal
        numeric = [at for at, one in enumerate(schema.types) if any(kind(one) for kind in kinds)]
        try:
            self.chosen = wanted.among(schema.names, numeric)
        except ValueError as error:
            raise ValueError(f"In {path}, {error}") from None
        for index in set(self.chosen) - set(numeric):
            raise ValueError(
                f"In {path}, the column {schema.names[index]} is of type {schema.types[index]}. "
                "Convert it to numbers."
            )
        self.others = [index for index in range(len(schema)) if index not in self.chosen]
        self.carried_names = [schema.names[index] for index in self.others]
        self.count, self.notices = (
            self.file.metadata.num_rows,
            [wanted.echo(schema.names, self.chosen)],
        )

    def _damaged(self) -> ValueError:
        return ValueError(f"{self.path} is not a whole Parquet file. Write it again.")

    def __iter__(self) -> Iterator[Piece]:
        done = 0
        try:
            for batch in self.file.iter_batches(ROWS, use_threads=False):
                cast = (
                    batch.column(at).cast(self.arrow.float64(), safe=False) for at in self.chosen
                )
                points = np.column_stack([one.to_numpy(zero_copy_only=False) for one in cast])
                for row, place in np.argwhere(~np.isfinite(points))[:1]:
                    raise ValueError(
                        f"{self.path}, row {done + row} (from 0), column "
                        f"{batch.schema.names[self.chosen[place]]}: missing, NaN or infinite. "
                        "Fill it, or remove the row."
                    )
                done += len(points)
                yield Piece(points, [batch.column(index) for index in self.others])
        except (OSError, self.arrow.ArrowException) as error:
            raise self._damaged() from error

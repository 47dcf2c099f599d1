"""Which columns of a file hold the points, and which are carried along."""

from dataclasses import dataclass

from hjb_lightning.solution import columns
from hjb_lightning.support.arguments import hint


@dataclass
class Wanted:
    states: list[str]
    extras: list[str]
    columns: list[str] | None = None  # the user's choice, by name or by number from 1

    @property
    def inputs(self) -> list[str]:
        return [*self.states, *self.extras]

    def among(self, header: list[str], numeric: list[int]) -> list[int]:
        """`header` has "" for a column with no name, and `numeric` lists those with numbers."""
        if self.columns:
            return self._chosen(header, self.columns)
        try:
            last = columns.of_extras(header, self.states, self.extras)
            first = columns.by_name(header, self.states, self.extras) or columns.by_place(
                header, [index for index in numeric if index not in last], len(self.states)
            )
        except ValueError as error:
            raise ValueError(
                f"{error} Head the columns {columns.few(self.inputs)}, or choose them with "
                "--columns. If the cells were split wrongly, give --delimiter."
            ) from None
        return [*first, *last]

    def _chosen(self, header: list[str], chosen: list[str]) -> list[int]:
        if len(chosen) == len(self.states):
            chosen = [*chosen, *self.extras]
        if len(chosen) != len(self.inputs):
            raise ValueError(
                f"--columns names {len(chosen)} columns, and the solution needs {len(self.inputs)}."
            )
        found = []
        for name in chosen:
            places = {
                pattern.format(index + 1): index
                for index in range(len(header))
                for pattern in ("{}", "column_{}")
            }
            index = (
                places.get(name)
                if name in places and name not in header
                else columns.find(name, header)
            )
            if index is None:
                raise ValueError(f"there is no column {name}.{hint(name, header)}")
            found.append(index)
        return found

    def echo(self, header: list[str], found: list[int]) -> str:
        pairs = [
            f"{name} from column {index + 1}"
            + f" ({header[index]})" * (header[index] not in ("", name))
            for name, index in zip(self.inputs, found, strict=True)
        ]
        return f"Reading {', '.join(pairs)}."

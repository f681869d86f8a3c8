"""The random numbers that a move needs beyond the normals that its strategy gives it.

Those normals fix where the Brownian motions end. The shape of the path between, and any jumps,
take *spare* numbers, of which each family of particles has one row. The first of them are further
columns of the strategy's Sobol points, if it has any. The rest are independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.diffusions.volatility import is_short
from bptorch.paths.indexing import take, take_rows
from bptorch.paths.noise import Noise

#: From the first column and the one after the last, and some rows or `None` for all of them,
#: to normals `(columns, rows)`.
Reader = Callable[[int, int, Tensor | None], Tensor]


class Columns(NamedTuple):
    """The columns `first:last` of a table of normals, in some of its `rows`."""

    read: Reader
    first: int
    last: int
    rows: Tensor | None = None

    @classmethod
    def of(cls, table: Tensor) -> "Columns":
        """All the columns of a table `(columns, rows)`."""

        def read(first: int, last: int, rows: Tensor | None) -> Tensor:
            return table[first:last] if rows is None else table[first:last].index_select(1, rows)

        return cls(read, 0, len(table))

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.last - self.first

    def normals(self, count: int) -> Tensor:
        """The first `count` columns, as normals `(count, rows)`."""
        return self.read(self.first, self.first + count, self.rows)

    def split(self, count: int) -> tuple["Columns", "Columns"]:
        """The first `count` columns, or all if there are fewer; and the others."""
        middle = min(self.first + count, self.last)
        return self._replace(last=middle), self._replace(first=middle)

    def of_rows(self, rows: Tensor) -> "Columns":
        """The same columns, in some of their rows."""
        return self._replace(rows=rows if self.rows is None else take(self.rows, rows))


def _nothing(first: int, last: int, rows: Tensor | None) -> Tensor:
    raise IndexError


NO_COLUMNS = Columns(_nothing, 0, 0)
#: From the number of columns that a move can use and a stream, to those that it gets.
Reserve = Callable[[int, Noise], Columns]


def no_columns(count: int, noise: Noise) -> Columns:
    """The `Reserve` of a strategy whose draws are independent."""
    return NO_COLUMNS


class Families(NamedTuple):
    """Particles that share their random numbers. `spread` gives each one its family's row."""

    count: int  # type: ignore[assignment]
    spread: Callable[[Tensor], Tensor] = lambda rows: rows
    reserve: Reserve = no_columns


class Kinship:
    """Which family each of `n` particles belongs to."""

    def __init__(self, families: Families, like: Tensor) -> None:
        self.count, self._of_family = families.count, families.spread
        self.family: Tensor | None = None
        if families.count < len(like):
            self.family = families.spread(torch.arange(families.count, device=like.device))

    def spread(self, rows: Tensor) -> Tensor:
        """A row for each family as a row for each particle. A single row broadcasts."""
        if self.family is None or (len(rows) == 1 and self.count > 1):
            return rows
        return self._of_family(rows) if rows.is_contiguous() else take_rows(rows, self.family)

    def of_families(self, values: Tensor) -> Tensor:
        """What the members of each family share. A single value stays as it is."""
        if self.family is None or len(values) == 1:
            return values
        return values.new_empty(self.count).scatter_(0, self.family, values)


def starting_with(z: Tensor, fresh: Callable[[], Tensor]) -> Normal:
    """A `Normal` that gives `z` first. A user's diffusion may ask again, and gets `fresh()`."""
    waiting = [z]
    return lambda _: waiting.pop() if waiting else fresh()


def independent_normals(noise: Noise, rows: int, columns: int) -> Tensor:
    """Normals `(rows, columns)`, in the faster layout."""
    return noise.normal(columns, rows).mT if is_short(columns) else noise.normal(rows, columns)


class Spare:
    """The spare normals of one move, for so many families."""

    def __init__(self, columns: Columns, noise: Noise, rows: int) -> None:
        self.columns, self._noise, self._rows = columns, noise, rows

    def normal(self, count: int) -> Tensor:
        """The next normals `(rows, count)`: from the table if it has so many, else independent."""
        if count > self.columns.width:
            return independent_normals(self._noise, self._rows, count)
        return self.take(count).normals(count).mT

    def of_rows(self, rows: Tensor) -> "Spare":
        """The normals that are left, for some of the families."""
        return Spare(self.columns.of_rows(rows), self._noise, len(rows))

    def take(self, count: int) -> Columns:
        """The next columns of the table, to be read by someone else."""
        taken, self.columns = self.columns.split(count)
        return taken

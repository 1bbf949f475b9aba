"""The ways out for rows: Python's own values, Arrow, pandas and Polars."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from . import _native
from ._display import Preview
from ._errors import DataError, QueryError, require

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow


class Rows(ABC):
    """What a table, a result and a step have in common."""

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The names of the columns."""

    @abstractmethod
    def _collect(self) -> _native.Batches: ...

    @abstractmethod
    def _preview(self) -> Preview: ...

    @abstractmethod
    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """The rows, for any library that reads the Arrow C stream."""

    def fetchall(self) -> list[tuple[Any, ...]]:
        """The rows as tuples. It needs no other package, and cuts times to microseconds.

        >>> db.sql("SELECT 1, DATE '2024-01-31', NULL").fetchall()
        [(1, datetime.date(2024, 1, 31), None)]
        """
        return self._collect().rows()

    def to_arrow(self) -> pyarrow.Table:
        """The rows as a PyArrow table, with no copy.

        >>> db.sql("SELECT 1 AS n").to_arrow().to_pydict()
        {'n': [1]}
        """
        return require("pyarrow", "to_arrow()").table(self._collect())

    def to_polars(self) -> polars.DataFrame:
        """The rows as a Polars frame.

        >>> db.sql("SELECT 1 AS n").to_polars().rows()
        [(1,)]
        """
        library = require("polars", "to_polars()")
        if twice := [it for it in self.columns if self.columns.count(it) > 1]:
            raise QueryError(f'Polars takes no two columns named "{twice[0]}": rename one with AS')
        rows = self._collect()
        try:
            frame: polars.DataFrame = library.DataFrame(rows)
        except library.exceptions.PolarsError as error:
            raise DataError(
                f"Polars lacks the type of a column: cast it in SQL, or use to_arrow(). {error}"
            ) from error
        return frame

    def to_pandas(self) -> pandas.DataFrame:
        """The rows as a pandas frame. Integers with NULLs get a nullable type, and stay exact.

        >>> db.sql("VALUES (1), (NULL)").to_pandas()["column1"].tolist()
        [1, <NA>]
        """
        require("pandas", "to_pandas()")
        pyarrow = require("pyarrow", "to_pandas()")
        from ._pandas import from_arrow

        return from_arrow(pyarrow.table(self._collect()))

    def __repr__(self) -> str:
        return self._preview().text()

    def _repr_html_(self) -> str:
        return self._preview().html()


class Step(Rows):
    """All the rows of one step of a window, already computed. `Result.steps` gives them."""

    def __init__(self, number: int, rows: _native.Batches) -> None:
        self._number, self._rows = number, rows

    @property
    def number(self) -> int:
        """The step's place on the window's path, from 0."""
        return self._number

    @property
    def columns(self) -> list[str]:
        return self._rows.columns()

    def __len__(self) -> int:
        return len(self._rows)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._rows.__arrow_c_stream__(requested_schema)

    def _collect(self) -> _native.Batches:
        return self._rows

    def _preview(self) -> Preview:
        return Preview.of(self.columns, self._rows)

"""A connection: its tables, its settings and its memory."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Self, Unpack

from . import _native
from ._errors import QueryError
from ._keywords import ArrowStream, LoadOptions, Parameters
from ._relation import Result, Table
from ._session import SessionHandle
from ._sources import load_stream
from ._values import load_options, parameters_by_name, plain, text


def connect(
    *,
    memory_limit: int | str | None = None,
    workers: str | Sequence[str] | None = None,
    token: str | None = None,
    storage_options: Mapping[str, str] | None = None,
    progress: bool = True,
) -> Connection:
    """Starts a session with no tables. Threads may share it.

    Args:
        memory_limit: The most that bitemporal tables and queries may hold, in bytes or as in "4g".
        workers: The addresses of a cluster's workers, which then hold Parquet and stored tables.
        token: The secret that the workers ask for. The default is ``BITEMPORAL_TOKEN``.
        storage_options: Settings for buckets, beside the ``AWS_*`` and ``GOOGLE_*`` variables.
        progress: Whether work that takes over a second shows a bar in a terminal or a notebook.

    >>> with bt.connect(memory_limit="1g") as db:
    ...     db.sql("SELECT 1 + $1", [2]).fetchall()
    [(3,)]
    """
    if isinstance(workers, str):
        workers = workers.split(",")
    if not isinstance(workers, Sequence | None) or not isinstance(storage_options, Mapping | None):
        raise QueryError("workers must be a list of addresses, and storage_options a dict")
    token = token or os.environ.get("BITEMPORAL_TOKEN")
    session = _native.Session(
        None if memory_limit is None else _byte_count(memory_limit),
        None if workers is None else [text("a worker", str(it)) for it in workers],
        text("token", token) if token else None,
        {
            text("a storage option", key): str(value).lower()
            if isinstance(value, bool)
            else text(key, value)
            for key, value in (storage_options or {}).items()
        },
    )
    return Connection(SessionHandle(session, progress))


def _byte_count(limit: object) -> int:
    written = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)(?:i?b)?", str(plain(limit)).lower().strip())
    count = (
        0 if written is None else int(float(written[1]) * 1024 ** " kmgt".index(written[2] or " "))
    )
    if not 0 < count <= sys.maxsize:
        raise QueryError(
            f"memory_limit is {limit!r}: give a number of bytes, or a size such as '512m' or '4g'"
        )
    return count


class Connection:
    """A session and its tables. `connect` makes one."""

    def __init__(self, session: SessionHandle) -> None:
        self._session = session

    def register(
        self,
        name: str,
        source: str | os.PathLike[str] | ArrowStream,
        **options: Unpack[LoadOptions],
    ) -> Table:
        """Makes a table of a path, a URL or a data frame, in place of any that has its name.

        The keywords are the load options. With none it is an ordinary table, unless a stored one is at the path.

        >>> prices = db.register(
        ...     "prices", "examples/recipes/price_changes.ndjson",
        ...     system_time="logged", application_time="effective", key="product",
        ... )
        >>> prices.window_rows(app_start="2024-05-01").to_polars()["price"].to_list()
        [12]
        """
        session, name = self._session.native, text("a table's name", name)
        with self._session.activity("Loading") as tick:
            if isinstance(source, str | os.PathLike):
                location = os.path.expanduser(text("the path", os.fspath(source)))
                table = session.register_path(name, location, load_options(options), tick)
            else:
                table = load_stream(session, name, source, options, tick)
        return Table(self._session, table)

    def table(self, name: str, *, schema: str | None = None) -> Table:
        """The table or view that has exactly this name.

        >>> db.table("fees").columns
        ['customer', 'fee', 'since', 'until', 'recorded', 'superseded', 'row_id']
        """
        name = text("a table's name", name)
        schema = None if schema is None else text("schema", schema)
        with self._session.activity("Opening") as tick:
            return Table(self._session, self._session.native.table(name, schema, tick))

    def sql(self, statement: str, parameters: Parameters | None = None) -> Result:
        """Plans a query, or runs a statement that writes or defines. It takes SQL:2011.

        A list gives the values of ``$1``, ``$2`` and so on, and a dict those of ``$name``.

        >>> known = "SELECT fee FROM fees FOR SYSTEM_TIME AS OF $1 WHERE customer = $2"
        >>> db.sql(known, [date(2024, 2, 1), "Bob"]).fetchall()
        [(1200,)]
        """
        statement, values = text("the statement", statement), parameters_by_name(parameters)
        with self._session.activity("Working") as tick:
            return Result(self._session, self._session.native.sql(statement, values, tick))

    def close(self) -> None:
        """Ends its use. Its tables' memory is freed once no table or result of it is referred to."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

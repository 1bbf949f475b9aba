"""Loads a source that is in memory, through its Arrow stream."""

import re
import sys
from collections.abc import Callable, Mapping
from typing import Any

from . import _native
from ._errors import DataError, QueryError, require
from ._rows import Rows
from ._values import load_options

_FILE_OPTIONS = ("index_location", "time_from_path", "encoding", "decimal_mark", "format")


def load_stream(
    session: _native.Session,
    name: str | None,
    source: Any,
    keywords: Mapping[str, Any],
    tick: Callable[[], None],
) -> _native.Relation:
    """Makes a table of `source`. With no name it is in no catalog."""
    for option in _FILE_OPTIONS:
        if keywords.get(option) is not None:
            raise QueryError(f"{option} is for files, and this source is in memory: leave it out")
    if keywords.get("load") == "on_demand":
        raise QueryError("only Parquet files and stored tables are read on demand: leave out load")
    null_columns = []
    if _is_frame_of("pandas", source):
        require("pyarrow", "a pandas frame")
        from ._pandas import to_arrow

        source, keywords = to_arrow(source, keywords)
    elif _is_frame_of("polars", source):
        for column, dtype in source.schema.items():
            if re.match(r"Object|U?Int128", str(dtype)):
                raise DataError(
                    f'column "{column}" has the type {dtype}, which Arrow lacks: cast it, or drop it'
                )
        null_columns = [it for it, dtype in source.schema.items() if _is_null(dtype)]
        typed = {it: _without_null_type(dtype) for it, dtype in source.schema.items()}
        source = source if typed == dict(source.schema) else source.cast(typed)
    elif isinstance(source, Rows):
        # Through the C stream, its errors would lose their types.
        source = source._collect()
    elif not hasattr(source, "__arrow_c_stream__"):
        raise QueryError(
            f"a {type(source).__name__} is neither a path nor a table: pass a data frame, or "
            "anything else that has __arrow_c_stream__. Collect a lazy frame first."
        )
    options = load_options(keywords)
    return session.register_stream(name, _OpenStream(source), null_columns, options, tick)


class _OpenStream:
    """A source's stream, opened outside native code: DuckDB may read a result of ours as it opens one."""

    def __init__(self, source: Any) -> None:
        try:
            self._capsule = source.__arrow_c_stream__()
        except Exception as error:
            raise DataError(f"the source failed to give its rows: {error}") from error

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._capsule


def _is_frame_of(library: str, source: object) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(source, module.DataFrame)


def _is_null(dtype: Any) -> bool:
    return isinstance(dtype, sys.modules["polars"].Null)


def _without_null_type(dtype: Any) -> Any:
    """Polars exports its `Null` type with a buffer too many, which Rust's Arrow refuses."""
    polars = sys.modules["polars"]
    if isinstance(dtype, polars.List):
        return polars.List(_without_null_type(dtype.inner))
    if isinstance(dtype, polars.Array):
        return polars.Array(_without_null_type(dtype.inner), dtype.size)
    if isinstance(dtype, polars.Struct):
        return polars.Struct({it.name: _without_null_type(it.dtype) for it in dtype.fields})
    return polars.Boolean() if dtype == polars.Null else dtype

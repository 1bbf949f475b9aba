"""Sliding windows over data with two time axes: when a fact was true, and when it was recorded.

>>> import polars as pl
>>> import datafusion_bitemporal as bt
>>> frame = pl.DataFrame({"fee": [1200, 120], "recorded": [1, 3], "superseded": [3, None]})
>>> fees = bt.connect().register("fees", frame, system_time=("recorded", "superseded"))
>>> totals = fees.window_aggregate(sys_slide=1, aggregates="sum(fee) AS total")
>>> totals.to_polars()["total"].to_list()
[1200, 1200, 120]
"""

import atexit as _atexit

from . import _native
from ._connection import Connection, connect
from ._errors import (
    BitemporalWarning,
    DataError,
    Error,
    InternalError,
    MemoryLimitError,
    MissingDependencyError,
    QueryError,
    StorageError,
    UsageError,
    WriteConflictError,
)
from ._relation import Result, Table
from ._rows import Step
from ._stock import register

__all__ = [
    "BitemporalWarning",
    "Connection",
    "DataError",
    "Error",
    "InternalError",
    "MemoryLimitError",
    "MissingDependencyError",
    "QueryError",
    "Result",
    "Step",
    "StorageError",
    "Table",
    "UsageError",
    "WriteConflictError",
    "connect",
    "register",
]

__version__: str = _native.VERSION

_atexit.register(_native.finish_saving)

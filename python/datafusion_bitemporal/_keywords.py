"""The types of the keywords, for editors and type checkers. The Rust crates check them."""

import os
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Literal, Protocol, TypeAlias, TypedDict

Time: TypeAlias = date | int | str
Length: TypeAlias = timedelta | int | str
# Text is as in SQL, and a list or a tuple holds the exact names of columns.
Columns: TypeAlias = str | Sequence[str]
Period: TypeAlias = str | Sequence[str | None]
Parameters: TypeAlias = Sequence[object] | Mapping[str, object]
Closed: TypeAlias = Literal["both", "left", "right"]
End: TypeAlias = Literal["exclusive", "inclusive"]


class ArrowStream(Protocol):
    """Anything that gives its rows through the Arrow C stream."""

    def __arrow_c_stream__(self) -> object: ...


class LoadOptions(TypedDict, total=False):
    system_time: Period
    application_time: Period
    period: Mapping[str, Period]
    key: Columns
    versions: Literal["changes", "snapshots", "patches"]
    operation: str
    sequence: Columns
    envelope: Literal["debezium"]
    time_from_path: str
    application_length: Length
    system_end: End
    application_end: End
    open_end: Time
    open_end_value: Literal["null", "max"]
    time_zone: str
    on_invalid: Literal["error", "skip"]
    encoding: str
    date_format: str
    decimal_mark: Literal[".", ","]
    history: bool
    checkpoint_interval: int
    partition_rows: int
    load: Literal["eager", "on_demand"]
    index_location: str | os.PathLike[str]
    format: Mapping[str, str | int | bool]


class _Expressions(TypedDict, total=False):
    parameters: Parameters


class WindowArguments(_Expressions, total=False):
    sys_start: Time | None
    sys_range: Length | None
    sys_slide: Length | None
    sys_start_slide: Length | None
    sys_closed: Closed | None
    sys_match: str | Sequence[str] | None
    sys_until: Time | None
    app_start: Time | None
    app_range: Length | None
    app_slide: Length | None
    app_start_slide: Length | None
    app_closed: Closed | None
    app_match: str | Sequence[str] | None
    app_until: Time | None
    ratio: str | None
    slides: int | None
    system_time: Period | None
    application_time: Period | None
    app_period: str | None
    time_zone: str | None
    month_end: bool | None
    follow: bool | None
    filter: str | None


class _Aggregates(TypedDict, total=False):
    aggregates: str | Sequence[str] | None


class WindowAggregateArguments(WindowArguments, _Aggregates, total=False):
    group_by: Columns | None


class _Operator(_Expressions, total=False):
    over: str | None
    as_of: Time | None


class _OneInput(TypedDict, total=False):
    period: Period | None
    filter: str | None


class _TwoInputs(_Operator, total=False):
    left_period: Period | None
    right_period: Period | None


class AggregateArguments(_Operator, _OneInput, _Aggregates, total=False):
    group_by: Columns | None
    range: Length | None


class CoalesceArguments(_Operator, _OneInput, total=False):
    columns: Columns | None
    gap: Length | None


class ChangesArguments(_Expressions, _OneInput, total=False):
    since: Time | None
    until: Time | None
    net: bool | None
    keys: Columns | None
    as_of: Time | None


class JoinArguments(_TwoInputs, total=False):
    keys: Columns | None
    how: Literal["inner", "left", "full", "semi", "anti"] | None


class SetArguments(_TwoInputs, total=False):
    columns: Columns | None


class AsofArguments(_Expressions, _Aggregates, total=False):
    keys: Columns | None
    sys_time: Time | None
    app_time: Time | None
    lookback: Length | None
    system_time: Period | None
    application_time: Period | None
    app_period: str | None

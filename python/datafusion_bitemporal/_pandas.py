"""pandas frames as they really are. It is imported only once pandas is."""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ._errors import DataError, QueryError

_TIME_INDEXES = (pd.DatetimeIndex, pd.PeriodIndex, pd.IntervalIndex)
_TIMESTAMP_MAX_SECONDS = pd.Timestamp.max.value // 10**9
# Cutting it to a date, and then changing its zone, moves it by less than this.
_LEEWAY_SECONDS = 2 * 86_400


def to_arrow(frame: pd.DataFrame, keywords: Mapping[str, Any]) -> tuple[pa.Table, dict[str, Any]]:
    """The frame's index and columns, and the keywords of `register` as they apply to those."""
    keywords, columns = dict(keywords), _columns(frame)
    taken = {name for name, _ in columns}
    arrays: list[tuple[str, pa.ChunkedArray]] = []
    for name, given in columns:
        values = _decoded(given)
        if not isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
            arrays.append((name, _array(name, values)))
            continue
        end_name = f"{name}_end"
        while end_name in taken:
            end_name += "_"
        taken.add(end_name)
        starts, ends = _edges(values)
        arrays += [(name, _array(name, starts)), (end_name, _array(end_name, ends))]
        _name_both_edges(keywords, name, end_name, values.dtype)
    loaded = [_as_loaded(name, array, keywords) for name, array in arrays]
    return pa.table(loaded, names=[name for name, _ in arrays]), keywords


def from_arrow(table: pa.Table) -> pd.DataFrame:
    def series(column: pa.ChunkedArray) -> Any:
        # As floats, integers beyond 2**53 would change.
        if pa.types.is_integer(column.type) and column.null_count:
            nullable = pd.api.types.pandas_dtype(str(column.type).title().replace("Uint", "UInt"))
            return column.to_pandas(types_mapper=lambda _: nullable)
        try:
            return column.to_pandas()
        except (pa.ArrowException, ValueError, OverflowError):
            # NumPy has no form for it, as for an infinite date or a list of string views.
            return pd.Series(pd.arrays.ArrowExtensionArray(column))

    frame = pd.DataFrame(dict(enumerate(map(series, table.columns))), copy=False)
    frame.columns = pd.Index(table.column_names)
    return frame


def _columns(frame: pd.DataFrame) -> list[tuple[str, "pd.Series[Any]"]]:
    """The levels of the index that have a name or hold times, and then the columns."""
    own = [(str(name), frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    levels = []
    for place, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(place)
        if name is None and isinstance(level, _TIME_INDEXES):
            name = "index" if frame.index.nlevels == 1 else f"level_{place}"
        # After `set_index(.., drop=False)` a column has the same values.
        if name is not None and not any(
            it == str(name) and level.equals(pd.Index(values)) for it, values in own
        ):
            levels.append((str(name), pd.Series(level)))
    return levels + own


def _decoded(values: "pd.Series[Any]") -> "pd.Series[Any]":
    """The values of categories that are not text. They may be times, or intervals from `pandas.cut`."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    categories, codes = values.cat.categories, values.cat.codes.to_numpy()
    if pd.api.types.infer_dtype(categories) == "string":
        return values
    if pd.api.types.is_integer_dtype(categories):
        categories = pd.Index(pd.array(categories.tolist()))
    return pd.Series(categories.array.take(codes, allow_fill=True))


def _array(name: str, values: "pd.Series[Any]") -> pa.ChunkedArray:
    # Arrow would share NumPy's memory, which an assignment to the frame changes in place.
    values = values.copy()
    if values.dtype == object and pd.api.types.infer_dtype(values) in ("date", "datetime"):
        values = _one_kind_of_time(name, values)
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError) as error:
        raise DataError(
            f'column "{name}" has no Arrow type: give its values one type with astype, or drop it. {error}'
        ) from error
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _one_kind_of_time(name: str, values: "pd.Series[Any]") -> "pd.Series[Any]":
    """Arrow takes the type of a column of objects from its first, and would cut times to dates."""
    present = values.dropna()
    zones = {getattr(it, "tzinfo", None) is None for it in present}
    if len(zones) > 1:
        raise DataError(
            f'column "{name}" has times with a zone and times with none: convert it with pandas.to_datetime(.., utc=True)'
        )
    if len({hasattr(it, "hour") for it in present}) > 1:
        return values.map(lambda it: pd.Timestamp(it).as_unit("us"), na_action="ignore")
    return values


def _edges(values: "pd.Series[Any]") -> tuple["pd.Series[Any]", "pd.Series[Any]"]:
    """The starts and ends of intervals, or of periods, whose ends are made exclusive."""
    if isinstance(values.dtype, pd.IntervalDtype):
        intervals: Any = values.array
        return pd.Series(intervals.left), pd.Series(intervals.right)
    periods = pd.PeriodIndex(values)
    starts, ends = (pd.Series(it.to_timestamp(how="start")) for it in (periods, periods + 1))
    if all(it.equals(it.dt.normalize()) for it in (starts, ends)):
        return starts.astype("date32[pyarrow]"), ends.astype("date32[pyarrow]")
    return starts, ends


def _periods(keywords: Mapping[str, Any]) -> Iterator[tuple[str, str, list[Any]]]:
    """Each period's axis, the name of its keyword or its key in `period`, and its columns."""
    further = keywords.get("period")
    given = [("system", "system_time", keywords.get("system_time"))]
    given += [("application", "application_time", keywords.get("application_time"))]
    given += (
        [("application", *it) for it in further.items()] if isinstance(further, Mapping) else []
    )
    for axis, name, columns in given:
        if isinstance(columns, str | list | tuple):
            yield axis, name, columns.split(",") if isinstance(columns, str) else list(columns)


def _name_both_edges(keywords: dict[str, Any], name: str, end_name: str, dtype: Any) -> None:
    """Has each period that names the column `name` use its end, in `end_name`, where that is meant."""
    is_interval = isinstance(dtype, pd.IntervalDtype)
    for axis, period, columns in list(_periods(keywords)):
        named, end = [_loosely(it) == _loosely(name) for it in columns], f"{axis}_end"
        # A vintage holds until the next, and not just for the month in which it came out.
        has_own_end = (
            is_interval if axis == "system" else keywords.get("application_length") is None
        )
        if named == [True] and has_own_end:
            if is_interval and dtype.closed not in ("left", "both"):
                raise QueryError(
                    f'the intervals in "{name}" leave out their start, and a period includes it: '
                    "make them with closed='left', or call set_closed('left')"
                )
            columns = [name, end_name]
        elif named[1:] == [True] and not is_interval and keywords.get(end) == "inclusive":
            # The last month covered ends where the next begins.
            columns = [columns[0] or None, end_name]
        else:
            continue
        kind = "inclusive" if is_interval and dtype.closed == "both" else "exclusive"
        if (
            keywords.get(end) not in (None, kind)
            and sum(it[0] == axis for it in _periods(keywords)) > 1
        ):
            raise QueryError(
                f'"{name}" has {kind} ends, and {end} is for all periods: give its ends as columns'
            )
        keywords[end] = kind
        if period == f"{axis}_time":
            keywords[period] = columns
        else:
            keywords["period"] = {**keywords["period"], period: columns}


def _as_loaded(name: str, array: pa.ChunkedArray, keywords: Mapping[str, Any]) -> pa.ChunkedArray:
    """The column `name`, with pandas' conventions for the ends of periods spelled out."""
    for axis, _, columns in _periods(keywords):
        if len(columns) == 2 and _loosely(columns[1]) == _loosely(name):
            # A column of nothing but NaN is of floats, whatever its period is in.
            if pa.types.is_floating(array.type) and array.null_count == len(array):
                return pa.chunked_array([pa.nulls(len(array))])
            array = _with_open_ends(array)
            return _as_days(array) if keywords.get(f"{axis}_end") == "inclusive" else array
    return array


def _loosely(name: object) -> str:
    """A column's name as the load options match it."""
    return str(name).strip(' "').lower().replace("_", " ").replace("-", " ")


def _as_days(ends: pa.ChunkedArray) -> pa.ChunkedArray:
    """pandas keeps dates as midnights. As inclusive ends those cover their days, as in a text file."""
    if not pa.types.is_timestamp(ends.type) or ends.type.tz is not None:
        return ends
    is_open = pc.equal(ends.cast(pa.int64()), pd.Timestamp.max.value)
    days = pc.if_else(is_open, pa.scalar(None, ends.type), ends).cast(pa.date32())
    if pc.all(pc.or_kleene(is_open, pc.equal(days.cast(ends.type), ends))).as_py():
        return pc.if_else(is_open, pa.scalar(date.max), days)
    return ends


def _with_open_ends(ends: pa.ChunkedArray) -> pa.ChunkedArray:
    """Gives `Timestamp.max` as the greatest time of its type, which it is only in nanoseconds and UTC."""
    if not (pa.types.is_timestamp(ends.type) or pa.types.is_date(ends.type)):
        return ends
    seconds = ends.cast(pa.timestamp("s"), safe=False).cast(pa.int64())
    is_max = pc.less_equal(pc.abs(pc.subtract(seconds, _TIMESTAMP_MAX_SECONDS)), _LEEWAY_SECONDS)
    if not pc.any(is_max).as_py():
        return ends
    if getattr(ends.type, "unit", None) == "ns":
        return pc.if_else(is_max, pa.scalar(pd.Timestamp.max.value, ends.type), ends)
    return pc.if_else(is_max, pa.scalar(date.max).cast(ends.type), ends)

"""Turns keywords and parameters into what the native module takes."""

import os
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from ._errors import QueryError

_PERIODS = {"system_time", "application_time", "period", "left_period", "right_period"}
_COLUMN_LISTS = {"group_by", "columns", "keys"}
_LENGTHS = r".*(slide|range|length)|lookback|gap"
_TEXT_LISTS = {"aggregates", "sys_match", "app_match"}


def plain(value: Any) -> object:
    """The value of a NumPy, pandas or PyArrow scalar, in the standard library's types."""
    library = type(value).__module__.partition(".")[0]
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if library == "pyarrow" and hasattr(value, "as_py"):
        return value.as_py()
    if library == "pandas":
        pandas = sys.modules["pandas"]
        return None if value is pandas.NaT or value is pandas.NA else value
    if library != "numpy" or not hasattr(value, "dtype"):
        return value
    if value.ndim > 0:
        return [plain(item) for item in value]
    item = value.item()
    if value.dtype.kind not in "Mm" or not isinstance(item, int):
        return item
    # A time finer than Python's comes as a bare count, and so does a length in months.
    if value.dtype.name.endswith("[ns]") and item % 1000 == 0:
        return value.astype(f"{value.dtype.kind}8[us]").item()
    return str(value)


def text(what: str, value: object) -> str:
    """`value`, if it is text that Rust can hold."""
    if not isinstance(value, str):
        raise QueryError(f"{what} must be text, but it is {value!r}")
    try:
        value.encode()
    except UnicodeError:
        raise QueryError(f"{what} is not valid Unicode: {value!r}") from None
    return value


def parameters_by_name(given: object) -> dict[str, object]:
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {text("a parameter's name", it): plain(given[it]) for it in given}
    if isinstance(given, Sequence) and not isinstance(given, str | bytes):
        return {str(place): plain(value) for place, value in enumerate(given, 1)}
    raise QueryError(f"parameters must be a list or a dict: write [{given!r}] for one value")


def name_list(option: str, names: Sequence[object]) -> str:
    """Names as an option lists them. The quotes keep a comma or a space in one."""
    quoted = (
        "" if it is None else '"' + text(f"a name in {option}", it).replace('"', '""') + '"'
        for it in names
    )
    return ",".join(quoted)


def call_argument(name: str, value: object, columns: Collection[str]) -> object:
    """The value of a function's argument. A tuple that comes back holds columns' names."""
    if isinstance(value, str) and name in _COLUMN_LISTS and value in columns:
        return (value,)
    value = plain(value)
    if not isinstance(value, list):
        return _single(name, value)
    if name in _PERIODS:
        return name_list(name, value)
    items = tuple(text(f"an item of {name}", item) for item in value)
    if name in _COLUMN_LISTS:
        return items
    if name in _TEXT_LISTS:
        # The line break ends any comment in an item.
        return "\n,".join(items)
    raise QueryError(f"{name} takes one value, and not the list {value!r}")


def _single(name: str, value: object) -> object:
    if isinstance(value, ZoneInfo) and name == "time_zone":
        return value.key
    # pandas reads this as months, and SQL as minutes.
    if (
        isinstance(value, str)
        and re.fullmatch(_LENGTHS, name)
        and re.fullmatch(r" *-?\d+ *M *", value)
    ):
        raise QueryError(f"{name} is {value!r}, which could be months or minutes: write the word")
    if not isinstance(value, str | int | float | Decimal | date | timedelta | None):
        raise QueryError(
            f"{name} cannot be a {type(value).__name__}: give SQL or a length as text, or a number, date, datetime or timedelta"
        )
    return value


def load_options(keywords: Mapping[str, object]) -> dict[str, str]:
    """The keywords of `register`, as SQL spells its options."""
    options = {}
    for name, value in keywords.items():
        if name in ("period", "format") and value is not None:
            if not isinstance(value, Mapping):
                example = "{'billed': ('from', 'to')}" if name == "period" else "{'delimiter': ';'}"
                raise QueryError(f"{name} must be a dict, such as {example}")
            prefix = "bitemporal.period" if name == "period" else "format"
            for key, item in value.items():
                options[f"{prefix}.{key}"] = _option_text(f"{name}.{key}", item)
        elif value is not None:
            options[f"bitemporal.{name}"] = _option_text(name, value)
    return options


def _option_text(name: str, given: object) -> str:
    value = plain(given)
    if isinstance(value, list):
        return name_list(name, value)
    value = _single(name, os.fspath(value) if isinstance(value, os.PathLike) else value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value.days} days {value.seconds}.{value.microseconds:06} seconds"
    if isinstance(value, int):
        return str(value)
    return text(name, value)

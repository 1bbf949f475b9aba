"""The two pictures: a key's versions, and a window's series. It is imported only with matplotlib."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

import numpy
from matplotlib import colormaps, dates, pyplot
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from . import _native
from ._errors import QueryError
from ._values import parameters_by_name

_MOST_VERSIONS = 20_000
_MOST_LABELS = 60
_MOST_LINES = 50
_EDGES = {
    "sys_window_end": "System time",
    "app_window_end": "Application time",
    "sys_window_start": "System time",
    "app_window_start": "Application time",
}


def _literal(value: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return ("NULL" if value is None else str(value)).replace("$", r"\$")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | Decimal) and not isinstance(value, bool)


def _position(time: Any) -> float:
    return float(dates.date2num(time) if isinstance(time, date) else time)  # type: ignore[no-untyped-call]


def _mark_times(axis: Axis, sample: object, label: str) -> None:
    axis.set_label_text(label)
    if not isinstance(sample, date):
        axis.set_major_locator(MaxNLocator(integer=True))
        return
    zone = getattr(sample, "tzinfo", None)
    axis.axis_date(zone)
    locator = dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]


def draw_series(
    columns: list[str], groups: list[str], rows: list[tuple[Any, ...]], ax: Axes | None
) -> Axes:
    values = {name: [row[place] for row in rows] for place, name in enumerate(columns)}
    times = [
        it for it in [*_EDGES, "step"] if it in values and any(v is not None for v in values[it])
    ]
    others = [it for it in columns if it not in _EDGES and it != "step"]
    measures = [
        it
        for it in others
        if it not in groups and all(v is None or _is_number(v) for v in values[it])
    ]
    if not times or not measures:
        raise QueryError(
            "plot() needs rows with a window's step or edges, and a column of numbers: use window_aggregate"
        )
    # Where both axes move, a place on one can belong to several steps.
    along = max(times, key=lambda it: len(set(values[it])))
    lines: dict[tuple[str, ...], dict[Any, int]] = {}
    for place, time in enumerate(values[along]):
        group = tuple(_literal(values[it][place]) for it in others if it not in measures)
        if lines.setdefault(group, {}).setdefault(time, place) != place:
            raise QueryError("plot() takes one row for each step and group: use window_aggregate")
    if len(lines) * len(measures) > _MOST_LINES:
        raise QueryError(f"plot() draws up to {_MOST_LINES} lines: choose some groups with filter")

    ax = ax or pyplot.subplots(layout="constrained")[1]
    path = sorted({it for it in values[along] if it is not None})
    labels = []
    for group, places in sorted(lines.items()):
        for measure in measures:
            # A group with no rows at a step leaves a gap there.
            found = (values[measure][places[it]] if it in places else None for it in path)
            heights = [math.nan if it is None else float(it) for it in found]
            labels.append(
                ", ".join([*group, *[_literal(measure)] * (len(measures) > 1 or not group)])
            )
            marker = "." if len(path) <= 100 else None
            ax.plot(
                list(map(_position, path)),
                heights,
                drawstyle="steps-post",
                marker=marker,
                label=labels[-1],
            )
    _mark_times(ax.xaxis, path[0], _EDGES.get(along, "Step"))
    ax.set_ylabel(", ".join(map(_literal, measures)))
    if len(labels) > 1:
        ax.legend(list(ax.lines)[-len(labels) :], labels)
    return ax


def _key_values(key: object, key_columns: list[str]) -> Mapping[str, object]:
    if key is None or isinstance(key, Mapping):
        return key or {}
    values = key if isinstance(key, tuple) else (key,)
    if len(values) != len(key_columns):
        raise QueryError(
            f"the table's key has the columns {key_columns}: give a value for each, or a dict such as key={{'id': 7}}"
        )
    return dict(zip(key_columns, values))


def _limits(starts: Sequence[Any], ends: Sequence[Any]) -> tuple[float, float]:
    """An axis's extent, with room for the periods that have no end."""
    finite = [_position(it) for it in (*starts, *ends) if it is not None] or [0.0]
    room = (max(finite) - min(finite)) / 5 or 1.0
    return min(finite) - room * (None in starts), max(finite) + room * (
        None in ends or max(finite) == min(finite)
    )


def _colours(values: Sequence[object], ax: Axes) -> list[Any]:
    """A colour for each value. Numbers that are too many to label get a colour bar."""
    numbers = [
        float(it) for it in values if isinstance(it, int | float | Decimal) and math.isfinite(it)
    ]
    if len(numbers) < len(values):
        kinds = {it: place for place, it in enumerate(dict.fromkeys(map(str, values)))}
        return [colormaps["Set3"](kinds[str(it)] % 12) for it in values]
    # Light enough for black labels.
    blues = ListedColormap([colormaps["Blues"](0.12 + 0.45 * it / 255) for it in range(256)])
    scale = ScalarMappable(Normalize(min(numbers), max(numbers)), blues)
    if len(values) > _MOST_LABELS:
        ax.figure.colorbar(scale, ax=ax)
    return list(scale.to_rgba(numpy.array(numbers)))


def draw_versions(
    table: _native.Relation,
    key: object,
    value: str | None,
    ax: Axes | None,
    tick: Callable[[], None],
) -> Axes:
    roles, columns = table.column_roles(), table.columns()
    wanted = _key_values(key, roles.key)
    if unknown := [it for it in [*wanted, value] if it is not None and it not in columns]:
        raise QueryError(f"the table has no column {unknown[0]!r}: its columns are {columns}")
    taken = [*roles.key, *wanted, *roles.system, *roles.application]
    shown = value or next((it for it in columns if it not in taken), columns[-1])
    rows = table.versions(parameters_by_name(wanted), shown, _MOST_VERSIONS + 1, tick)
    if not len(rows):
        raise QueryError(
            f"no row has the key {key!r}" if wanted else "the table has no rows to draw"
        )
    if len(rows) > _MOST_VERSIONS:
        raise QueryError(f"plot() draws up to {_MOST_VERSIONS:,} rows: choose some with key")

    edges: list[Sequence[Any]] = list(zip(*rows.rows()))
    values = edges.pop(0)

    ax = ax or pyplot.subplots(layout="constrained")[1]
    if len(edges) == 2:
        # With one axis, each row has a lane of its own.
        order = sorted(range(len(values)), key=lambda it: (edges[0][it] is not None, edges[0][it]))
        lanes = {row: lane for lane, row in enumerate(order)}
        edges += [[lanes[row] + it for row in range(len(values))] for it in (0, 1)]
        ax.set_yticks([])
    else:
        _mark_times(
            ax.yaxis, next((it for it in edges[2] if it is not None), 0), "Application time"
        )
    across = "System time" if roles.system else "Application time"
    _mark_times(ax.xaxis, next((it for it in edges[0] if it is not None), 0), across)
    ax.set_xlim(_limits(*edges[:2]))
    ax.set_ylim(_limits(*edges[2:]))
    limits = [*ax.get_xlim(), *ax.get_ylim()]
    for label, colour, *sides in zip(values, _colours(values, ax), *edges):
        left, right, low, high = (
            limit if it is None else _position(it) for it, limit in zip(sides, limits)
        )
        ax.add_patch(
            Rectangle((left, low), right - left, high - low, facecolor=colour, edgecolor="white")
        )
        if len(values) <= _MOST_LABELS:
            ax.text(
                (left + right) / 2,
                (low + high) / 2,
                _literal(label),
                ha="center",
                va="center",
                size="small",
            )
    ax.set_title(", ".join(map(_literal, [shown, *wanted.values()])))
    return ax

"""Tables and lazy results, with a method for each table function."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, TypeAlias, Unpack

from . import _native
from ._display import SHOWN_ROWS, Preview
from ._errors import require
from ._keywords import (
    AggregateArguments,
    ArrowStream,
    AsofArguments,
    ChangesArguments,
    CoalesceArguments,
    JoinArguments,
    SetArguments,
    WindowAggregateArguments,
    WindowArguments,
)
from ._rows import Rows, Step
from ._session import SessionHandle
from ._sources import load_stream
from ._stock import codec_of
from ._values import call_argument, parameters_by_name, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A table's name, a table, a result or a data frame.
Input: TypeAlias = str | ArrowStream


class Relation(Rows):
    """Rows that are computed each time that they are asked for.

    Each table function is a method, whose keywords are its arguments in SQL. One that is ``None`` is
    left out. ``parameters`` gives the values of ``$1`` or ``$name`` in ``filter`` and other expressions.
    """

    def __init__(self, session: SessionHandle, relation: _native.Relation) -> None:
        self._session, self._relation = session, relation

    @property
    def columns(self) -> list[str]:
        return self._relation.columns()

    def window_rows(self, **arguments: Unpack[WindowArguments]) -> Result:
        """The rows in a sliding window, at each step.

        >>> rows = db.table("fees").window_rows(
        ...     sys_start=date(2024, 2, 1), sys_slide="2 months", slides=1,
        ...     filter="customer = $1", parameters=["Bob"],
        ... )
        >>> rows.to_polars().select("step", "fee").rows()
        [(0, 1200), (1, 120)]
        """
        return self._call("window_rows", arguments)

    def window_changes(self, **arguments: Unpack[WindowArguments]) -> Result:
        """The rows that leave and enter a sliding window, at each step.

        >>> changes = db.table("fees").window_changes(sys_start=date(2024, 2, 1), sys_slide="2 months")
        >>> changes.to_polars().select("step", "change", "fee").rows()
        [(0, 1, 40), (0, 1, 1200), (1, -1, 1200), (1, 1, 120)]
        """
        return self._call("window_changes", arguments)

    def window_aggregate(self, **arguments: Unpack[WindowAggregateArguments]) -> Result:
        """Aggregates over a sliding window, at each step.

        >>> revenue = db.table("fees").window_aggregate(
        ...     sys_start=date(2024, 2, 1), sys_slide=timedelta(days=30), aggregates="sum(fee) AS total"
        ... )
        >>> revenue.to_polars()["total"].to_list()
        [1240, 1240, 160]
        """
        return self._call("window_aggregate", arguments)

    def temporal_aggregate(self, **arguments: Unpack[AggregateArguments]) -> Result:
        """Aggregates, for each period over which they stay the same.

        >>> db.table("staff").temporal_aggregate(aggregates="sum(pay)").fetchall()
        [(50, 2018, 2020), (90, 2020, 2021), (100, 2021, 2023), (60, 2023, None)]
        """
        return self._call("temporal_aggregate", arguments)

    def temporal_coalesce(self, **arguments: Unpack[CoalesceArguments]) -> Result:
        """Equal rows, merged where they overlap or touch.

        >>> sorted(db.table("staff").temporal_coalesce(columns=["name"]).fetchall())
        [('Ann', 2018, None), ('Bo', 2020, 2023)]
        """
        return self._call("temporal_coalesce", arguments)

    def temporal_changes(self, **arguments: Unpack[ChangesArguments]) -> Result:
        """What was recorded between two system times.

        >>> changes = db.table("fees").temporal_changes(since=date(2024, 3, 1))
        >>> sorted(changes.to_polars().select("change", "fee").rows())
        [(-1, 1200), (1, 120)]
        """
        return self._call("temporal_changes", arguments)

    def temporal_join(self, right: Input, **arguments: Unpack[JoinArguments]) -> Result:
        """Pairs of rows with equal keys, for the time that both hold.

        >>> led = db.table("staff").temporal_join("leads", keys=["team"])
        >>> sorted(led.to_polars().select("left_name", "period_start", "period_end").rows())
        [('Ann', 2019, 2021), ('Ann', 2021, 2022), ('Bo', 2020, 2022)]
        """
        return self._call("temporal_join", arguments, right)

    def temporal_union(self, right: Input, **arguments: Unpack[SetArguments]) -> Result:
        """The rows of either input, at each time.

        >>> db.table("staff").temporal_union("leads", columns=["team"]).fetchall()
        [('ops', 2018, None)]
        """
        return self._call("temporal_union", arguments, right)

    def temporal_intersect(self, right: Input, **arguments: Unpack[SetArguments]) -> Result:
        """The rows of both inputs, at each time.

        >>> db.table("staff").temporal_intersect("leads", columns=["name"]).fetchall()
        [('Ann', 2019, 2022)]
        """
        return self._call("temporal_intersect", arguments, right)

    def temporal_except(self, right: Input, **arguments: Unpack[SetArguments]) -> Result:
        """The rows of this input that the other lacks, at each time.

        >>> db.table("staff").temporal_except("leads", columns=["team"]).fetchall()
        [('ops', 2018, 2019), ('ops', 2022, None)]
        """
        return self._call("temporal_except", arguments, right)

    def asof_join(self, right: Input, **arguments: Unpack[AsofArguments]) -> Result:
        """Each of these rows, with the latest row of ``right`` that was known at its time.

        As text, ``sys_time`` and ``app_time`` name a column, or are a SQL expression over these rows.

        >>> bills = db.sql("SELECT 'Bob' AS customer, DATE '2024-03-01' AS sent")
        >>> bills.asof_join("fees", keys=["customer"], sys_time="sent").to_polars()["right_fee"].item()
        1200
        """
        return self._call("asof_join", arguments, right)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        with self._session.activity(None):
            return self._relation.arrow_stream()

    def __datafusion_table_provider__(self, session: object) -> object:
        """Lets a stock ``datafusion.SessionContext`` take this in ``register_table``."""
        with self._session.activity(None):
            return self._relation.table_provider(codec_of(session))

    def _call(
        self, function: str, keywords: Mapping[str, object], right: Input | None = None
    ) -> Result:
        other = None if right is None else self._input(right)
        columns, keywords = self.columns, dict(keywords)
        parameters = parameters_by_name(keywords.pop("parameters", None))
        given = ((it, call_argument(it, value, columns)) for it, value in keywords.items())
        arguments = [(name, value) for name, value in given if value not in (None, ())]
        with self._session.activity("Working") as tick:
            return Result(
                self._session, self._relation.call(function, other, arguments, parameters, tick)
            )

    def _input(self, given: Input) -> _native.Relation:
        if isinstance(given, Relation):
            return given._relation
        with self._session.activity("Loading") as tick:
            if isinstance(given, str):
                return self._session.native.table(text("a table's name", given), None, tick)
            return load_stream(self._session.native, None, given, {}, tick)

    def _collect(self) -> _native.Batches:
        with self._session.activity("Working") as tick:
            return self._relation.collect(tick)

    def _preview(self) -> Preview:
        with self._session.activity("Working") as tick:
            return Preview.of(self.columns, self._relation.head(SHOWN_ROWS + 1, tick))


class Result(Relation):
    """The result of a query or a function. Nothing runs until its rows are asked for."""

    def steps(self) -> Iterator[Step]:
        """Gives each step that has rows, whole and in order, as it is computed.

        With ``follow=True`` it waits for each commit. Leaving the loop stops the query.

        >>> rows = db.table("fees").window_rows(sys_start=date(2024, 1, 1), sys_slide="1 month", slides=1)
        >>> [(step.number, len(step)) for step in rows.steps()]
        [(0, 1), (1, 2)]
        """
        with self._session.activity(None):
            steps = self._relation.steps()
        while True:
            with self._session.activity(None if steps.follows else "Working") as tick:
                step = steps.next(tick)
            if step is None:
                return
            yield Step(*step)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draws a line for each aggregate and group of `window_aggregate`, with matplotlib.

        >>> revenue = db.table("fees").window_aggregate(sys_slide="1 month", aggregates="sum(fee) AS total")
        >>> revenue.plot().get_ylabel()
        'total'
        """
        require("matplotlib", "plot()")
        from ._plot import draw_series

        return draw_series(self.columns, self._relation.group_columns(), self.fetchall(), ax)


class Table(Relation):
    """A table or a view of a connection. It stays the same one if another takes its name."""

    def range_aggregate(self, probes: Input, *, index: str | None = None) -> Result:
        """The count, sum and mean for each range of keys and times in ``probes``, from an index.

        >>> _ = db.sql("CREATE INDEX by_pay ON staff USING range_aggregate (pay) INCLUDE (pay)")
        >>> probes = db.sql("SELECT 40 AS key_from, 60 AS key_to, 2019 AS time_from, 2022 AS time_to")
        >>> db.table("staff").range_aggregate(probes, index="by_pay").to_polars()["sum"].item()
        90
        """
        return self._call("range_aggregate", {"index": index}, probes)

    def plot(self, key: object = None, *, value: str | None = None, ax: Axes | None = None) -> Axes:
        """Draws each version of one key as a rectangle on the two time axes, with matplotlib.

        Args:
            key: A value of the table's key, a tuple for a key of several columns, or a dict of
                values by column. With none, every row is drawn.
            value: The column that labels and colours the rectangles. The default is the first
                that is in no period or key.
            ax: Where to draw. The default is a new figure.

        >>> len(db.table("fees").plot(key="Bob").patches)
        2
        """
        require("matplotlib", "plot()")
        from ._plot import draw_versions

        with self._session.activity("Working") as tick:
            return draw_versions(self._relation, key, value, ax, tick)

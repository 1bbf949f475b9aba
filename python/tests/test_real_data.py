"""Published data, against answers computed with DuckDB. docs/development.md says where it is from."""

from datetime import date, timedelta

import datafusion
import duckdb
import pandas as pd
import polars as pl
import pytest

import datafusion_bitemporal as bt

READERS = {
    "path": lambda path, _: path,
    "pandas": lambda path, dates: pd.read_csv(
        path, parse_dates=dates, dtype={"location": "category"}
    ),
    "polars": lambda path, _: pl.read_csv(
        path, try_parse_dates=True, null_values="NA", infer_schema_length=None
    ),
}


def everywhere(result, columns):
    """The columns as we, DuckDB and a stock context read them, which must agree."""
    ours = result.to_polars().select(columns).rows()
    sql = f"SELECT {', '.join(columns)} FROM result ORDER BY step"
    ctx = datafusion.SessionContext()
    ctx.register_table("result", result)
    assert duckdb.sql(sql).fetchall() == ours
    assert ctx.sql(sql).to_polars().rows() == ours
    return ours


@pytest.mark.parametrize("reader", READERS)
def test_flu_admissions(db, real_data, reader):
    source = READERS[reader](real_data / "flusight_hosp_vintages.csv", ["as_of", "target_end_date"])
    flu = db.register(
        "flu",
        source,
        system_time="as_of",
        key="location",
        application_time=(None, "target_end_date"),
        application_length=timedelta(weeks=1),
        application_end="inclusive",
    )
    result = flu.window_aggregate(
        sys_start=date(2025, 1, 4),
        sys_slide=timedelta(weeks=1),
        slides=5,
        app_start=date(2025, 1, 1),
        filter="location <> 'US'",
        aggregates="count(*) AS n, sum(observation) AS total, max(observation) AS most",
    )
    assert everywhere(result, ["n", "total", "most"]) == [
        (0, None, None),
        (52, 38217, 3598),
        (52, 38217, 3598),
        (52, 36376, 3812),
        (52, 38066, 3838),
        (52, 38102, 3838),
    ]


@pytest.mark.parametrize("reader", READERS)
def test_gdp_revisions(db, real_data, reader):
    source = READERS[reader](real_data / "gdp_vintages.csv", ["time", "pub_date"])
    gdp = db.register(
        "gdp",
        source,
        system_time="pub_date",
        versions="snapshots",
        key="id",
        application_time="time",
        application_length="3 months",
    )
    us = gdp.window_rows(
        sys_start="2009-01-01",
        sys_slide="3 months",
        slides=2,
        app_start="2008-10-01",
        filter="id = 'US'",
    )
    assert everywhere(us, ["value"]) == [(2881250,), (2880525,), (3285475,)]
    swiss = gdp.window_aggregate(
        sys_start="2003-10-01",
        sys_slide="3 months",
        slides=1,
        app_start="1980-01-01",
        filter="id = 'CHE'",
    )
    assert everywhere(swiss, ["count"]) == [(1,), (0,)]

    ctx = datafusion.SessionContext()
    bt.register(ctx)
    ctx.register_table("gdp", gdp)
    assert ctx.sql("SELECT count(*) AS n FROM window_rows('gdp')").to_pydict() == {"n": [716]}

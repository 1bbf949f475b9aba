"""The shapes that the two pictures are made of."""

from datetime import date

import pyarrow as pa
import pytest
from matplotlib import dates, pyplot

import datafusion_bitemporal as bt


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_each_version_is_a_rectangle_and_an_open_end_reaches_the_edge(db):
    ax = db.table("fees").plot(key="Bob")
    recorded, corrected, since = dates.date2num(
        [date(2024, 1, 24), date(2024, 3, 11), date(2024, 2, 1)]
    )
    right, top = ax.get_xlim()[1], ax.get_ylim()[1]
    corners = [it.get_bbox().extents.tolist() for it in ax.patches]
    assert corners == [
        pytest.approx([recorded, since, corrected, top]),
        pytest.approx([corrected, since, right, top]),
    ]
    assert right > corrected and top > since
    assert [it.get_text() for it in ax.texts] == ["1200", "120"]


def test_one_axis_inclusive_ends_and_past_versions(db):
    rows = pa.table({"note": ["$a^$", None], "a": [1, 3], "b": [2, 3]})
    ax = db.register("t", rows, application_time="a,b", application_end="inclusive").plot()
    assert [it.get_bbox().extents.tolist() for it in ax.patches] == [[1, 0, 3, 1], [3, 1, 4, 2]]
    db.sql("CREATE TABLE v WITH SYSTEM VERSIONING AS SELECT 1 AS id, 5 AS n")
    db.sql("UPDATE v SET n = 6")
    assert [it.get_text() for it in db.table("v").plot({"id": 1}, value="n").texts] == ["5", "6"]


def test_a_series_has_a_line_for_each_group_with_gaps(db):
    ax = (
        db.table("staff")
        .window_aggregate(
            app_start=2019, app_slide=2, slides=2, group_by=["since"], aggregates="sum(pay)"
        )
        .plot()
    )
    found = {it.get_label(): list(map(str, it.get_ydata())) for it in ax.lines}
    assert found == {
        "2018": ["50.0", "nan", "nan"],
        "2020": ["nan", "40.0", "nan"],
        "2021": ["nan", "60.0", "60.0"],
    }
    assert list(ax.lines[0].get_xdata()) == [2019, 2021, 2023]
    assert ax.get_xlabel() == "Application time"


@pytest.mark.parametrize(
    ("cause", "draw"),
    [
        ("no row has the key", lambda db: db.table("fees").plot(key="Eve")),
        ("a value for each", lambda db: db.table("staff").plot(key="Ann")),
        ("no column 'cost'", lambda db: db.table("fees").plot(value="cost")),
        ("not a bitemporal table", lambda db: db.register("t", pa.table({"a": [1]})).plot()),
        ("window_aggregate", lambda db: db.sql("SELECT 1").plot()),
    ],
)
def test_what_cannot_be_drawn(db, cause, draw):
    with pytest.raises(bt.QueryError, match=cause):
        draw(db)

"""The story of a revised figure. It prints the revisions, and draws revisions.png.

    pip install './python[polars,plot]'

The figures are invented: a country's quarterly growth, in percent, as an office published it.
"""

from datetime import date

import datafusion_bitemporal as bt
import matplotlib.pyplot as plt
import polars as pl

Q1, Q2, Q3 = date(2024, 1, 1), date(2024, 4, 1), date(2024, 7, 1)
releases = pl.DataFrame(
    [
        (date(2024, 4, 30), Q1, 0.4),
        (date(2024, 6, 28), Q1, 0.1),
        (date(2024, 7, 31), Q2, -0.2),
        (date(2024, 9, 30), Q1, -0.3),
        (date(2024, 10, 31), Q3, 0.5),
        (date(2024, 12, 20), Q2, 0.2),
    ],
    schema=["published", "quarter", "growth"],
    orient="row",
)

# Each figure is about one quarter, and stands until that quarter's next is published.
growth = bt.connect().register(
    "growth",
    releases,
    system_time="published",
    application_time="quarter",
    application_length="3 months",
)

# Two shrinking quarters in a row are a recession. Had there been one? That depends on when you asked.
known = growth.window_aggregate(
    sys_start=date(2024, 5, 1),
    sys_slide="1 month",
    slides=9,
    aggregates="count(*) FILTER (WHERE growth < 0) AS shrinking_quarters",
)
for step in known.steps():
    row = step.to_polars().row(0, named=True)
    verdict = "a recession" if row["shrinking_quarters"] == 2 else "no recession"
    print(f"As known on {row['sys_window_end']}: {verdict}")

first_quarter = growth.window_aggregate(
    sys_start=date(2024, 5, 1),
    sys_slide="1 day",
    sys_until=date(2025, 2, 1),
    app_start=Q1,
    aggregates="max(growth) AS growth",
)
print(
    "The first quarter:",
    first_quarter.to_polars()["growth"].unique(maintain_order=True).to_list(),
)

_, (above, below) = plt.subplots(
    2, figsize=(7, 6), sharex=True, height_ratios=[3, 2], layout="constrained"
)
growth.plot(ax=above).set(title="Every figure, for as long as it stood", xlabel="")
first_quarter.plot(ax=below).set(title="The first quarter, as known each day")
plt.savefig("revisions.png", dpi=100)

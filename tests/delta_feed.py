"""Writes a Delta table in the given folder, with its change feed and each version as Parquet files.

It prints how many versions there are.
"""

import sys
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake


def rows(ids, name):
    amounts = [None if key % 7 == 0 else Decimal(key) / 4 for key in ids]
    return pa.table(
        {
            "id": pa.array(ids, pa.int64()),
            "name": [f"{name} {key}" for key in ids],
            "amount": pa.array(amounts, pa.decimal128(10, 2)),
        }
    )


folder = Path(sys.argv[1])
path = folder / "table"
write_deltalake(
    path, rows(range(50), "first"), configuration={"delta.enableChangeDataFeed": "true"}
)
DeltaTable(path).update(predicate="id % 3 = 0", updates={"name": "'updated'"})
DeltaTable(path).delete("id % 5 = 0")
write_deltalake(path, rows([0, 5, 60], "added"), mode="append")
# Each new key but the last is one that another row gives up.
DeltaTable(path).update(predicate="id BETWEEN 41 AND 44", updates={"id": "id + 1"})
merge = DeltaTable(path).merge(rows(range(8, 22), "merged"), "s.id = t.id", "s", "t")
merge.when_matched_update_all().when_not_matched_insert_all().execute()
write_deltalake(path, rows(range(30, 70), "overwritten"), mode="overwrite")
DeltaTable(path).update(predicate="id > 65", updates={"amount": "NULL"})

versions = DeltaTable(path).version() + 1
feed = pa.table(DeltaTable(path).load_cdf(starting_version=0).read_all())
pq.write_table(feed, folder / "feed.parquet")
for version in range(versions):
    table = DeltaTable(path, version=version).to_pyarrow_table()
    pq.write_table(table, folder / f"{version}.parquet")
print(versions)

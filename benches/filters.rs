//! A plain `WHERE` on our table, against the same on a `MemTable`.

use crate::Result;
use crate::engines::{Engine, cores, duel, orders_builder};
use crate::report::{Figure, Report};
use crate::workload::Workload;

pub async fn run(rows: usize, report: &mut Report) -> Result<()> {
    let batches: Vec<_> = Workload::usual(rows).batches().collect();
    let stock = Engine::stock(&batches)?;
    let ours =
        Engine::ours(orders_builder(&batches[0]).key(["orderkey"]).build(batches)?, cores())?;

    let at = |percent: usize| rows * percent / 100;
    let slice = |axis: &str| {
        format!("{axis}_from <= {0} AND ({axis}_to IS NULL OR {axis}_to > {0})", at(50))
    };
    let filters = [
        ("Time slice on both axes", format!("{} AND {}", slice("sys"), slice("app"))),
        ("Time slice on system time", slice("sys")),
        ("Time slice on application time", slice("app")),
        ("Current rows", "sys_to IS NULL".to_owned()),
        ("Recorded in 1% of time", format!("sys_from BETWEEN {} AND {}", at(50), at(51))),
        ("Recorded in 12% of time", format!("sys_from BETWEEN {} AND {}", at(50), at(62))),
        ("Starting in 10% of time", format!("app_from BETWEEN {} AND {}", at(50), at(60))),
        ("Recorded in 90% of time", format!("sys_from <= {}", at(90))),
        ("One key at one time", format!("orderkey = {} AND {}", at(10), slice("sys"))),
        ("A range of 10% of the keys", format!("orderkey BETWEEN {} AND {}", at(10), at(25) / 2)),
        ("No indexed column", "cents > 90000".to_owned()),
        ("No filter", "true".to_owned()),
    ];
    for (measure, filter) in filters {
        let sql = format!("SELECT count(*), sum(cents) FROM orders WHERE {filter}");
        let [own, plain] = duel(&ours, &stock, [&sql, &sql]).await?;
        report.compare(
            measure,
            &Figure::time("ours", own),
            vec![Figure::time("`MemTable`", plain)],
        );
    }
    Ok(())
}

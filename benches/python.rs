//! What the Python package adds to a call's time, and to a frame's memory.

use datafusion_bitemporal::internal::index_size;
use serde_json::json;

use crate::Result;
use crate::dialect::Dialect;
use crate::engines::{Engine, cores, duel, orders_builder};
use crate::report::{Figure, Report};
use crate::windows::{COUNT_AND_SUM, basic_queries};
use crate::workload::Workload;

pub async fn run(rows: usize, report: &mut Report) -> Result<()> {
    let batches: Vec<_> = Workload::usual(rows).batches().collect();
    let Some(python) = Engine::python(Dialect::Python, &batches)? else { return Ok(()) };
    let table = orders_builder(&batches[0]).build(batches)?;

    let growth = python.run("memory").await?.answer.remove(0);
    let size = |who: &str, bytes| Figure { who: who.into(), value: bytes as f64 / 1e6, unit: "MB" };
    for (kind, bytes) in ["resident", "allocated"].into_iter().zip(growth) {
        if let bytes @ 1.. = bytes.parse::<usize>()? {
            let index = vec![size("the index", index_size(&table))];
            report.compare(
                &format!("Memory to register a Polars frame: {kind}"),
                &size("ours", bytes),
                index,
            );
        }
    }

    let (rust, middle) = (Engine::ours(table, cores())?, rows / 2);
    let in_sql = |(measure, sql): (&'static str, String)| (measure, [sql.clone(), sql]);
    let windows =
        basic_queries(rows).map(|(measure, query)| (measure, query.ours(COUNT_AND_SUM, None)));
    let call = format!(
        "SELECT * FROM window_aggregate(orders, sys_start => {middle}, sys_slide => 1, app_start => {middle}, \
         slides => 1000, aggregates => '{COUNT_AND_SUM}')"
    );
    let keywords = json!({"sys_start": middle, "sys_slide": 1, "app_start": middle, "slides": 1000, "aggregates": COUNT_AND_SUM});
    let statements = [("`SELECT 1`", "SELECT 1".to_owned())].into_iter().chain(windows).map(in_sql);
    for (measure, [own, theirs]) in
        statements.chain([("Short slides, as a method", [keywords.to_string(), call])])
    {
        let [own, theirs] = duel(&python, &rust, [&own, &theirs]).await?;
        report.compare(measure, &Figure::time("ours", own), vec![Figure::time("Rust", theirs)]);
    }
    Ok(())
}

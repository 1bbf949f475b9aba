//! How our times change with cores and with rows.

use std::time::Instant;

use crate::Result;
use crate::engines::{Engine, check, duel, orders_builder};
use crate::peer_sql::Form;
use crate::report::{Figure, Report};
use crate::windows::{COUNT_AND_SUM, basic_queries};
use crate::workload::Workload;

pub async fn cores(rows: usize, report: &mut Report) -> Result<()> {
    let batches: Vec<_> = Workload::usual(rows).batches().collect();
    let table = orders_builder(&batches[0]).build(batches)?;
    let (one, two) = (Engine::ours(table.clone(), 1)?, Engine::ours(table, 2)?);
    for (measure, query) in basic_queries(rows) {
        let sql = query.ours(COUNT_AND_SUM, None);
        let [slow, fast] = duel(&one, &two, [&sql, &sql]).await?;
        report.compare(
            &format!("{measure}, on two cores"),
            &Figure::time("ours", fast),
            vec![Figure::time("one core", slow)],
        );
    }
    Ok(())
}

/// The times to index and to run each basic query, which is checked against a sweep in SQL.
async fn times_at(rows: usize) -> Result<Vec<Figure>> {
    let who = format!("{} million rows", rows / 1_000_000);
    let needed = |batch: arrow::array::RecordBatch| batch.project(&[3, 5, 6, 7, 8]);
    let batches =
        Workload::usual(rows).batches().map(needed).collect::<std::result::Result<Vec<_>, _>>()?;
    let started = Instant::now();
    let table = orders_builder(&batches[0]).build(batches)?;
    let mut times = vec![Figure::time(&who, started.elapsed())];
    let engine = Engine::ours(table, crate::engines::cores())?;
    for (_, query) in basic_queries(rows) {
        let timed = engine.measure(&query.ours(COUNT_AND_SUM, None)).await?;
        let sweep = query.sweep(&engine, Form::GroupingSets, "cents");
        check(&sweep, &timed.answer, &engine.run(&sweep).await?.answer)?;
        times.push(Figure::time(&who, timed.time));
    }
    Ok(times)
}

/// Ten times the rows. At the usual size that needs about 12 GB, so it runs only when named.
pub async fn growth(rows: usize, report: &mut Report) -> Result<()> {
    let (small, large) = (times_at(rows).await?, times_at(10 * rows).await?);
    let measures = ["Indexing"].into_iter().chain(basic_queries(rows).map(|(measure, _)| measure));
    for ((measure, small), large) in measures.zip(small).zip(large) {
        report.compare(measure, &small, vec![large]);
    }
    Ok(())
}

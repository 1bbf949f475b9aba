//! Our window functions against hand-written SQL.

use crate::Result;
use crate::contest::{Contest, Outcome};
use crate::engines::{Engine, check, duel};
use crate::peer_sql::{Form, Motion, Query};
use crate::report::{Figure, Report};
use crate::workload::{Shape, Workload};

pub const COUNT_AND_SUM: &str = "count(*) AS n, sum(cents) AS total";

pub fn basic_queries(rows: usize) -> [(&'static str, Query); 4] {
    [
        ("Short slides, system", Query::short("sys", rows)),
        ("Short slides, application", Query::short("app", rows)),
        ("Long slides, system", Query::long("sys", rows, 1000)),
        ("Long slides, application", Query::long("app", rows, 1000)),
    ]
}

impl Contest {
    async fn sweep(&self, query: Query, value: &str) -> Result<Outcome> {
        let ours = query.ours(&format!("count(*) AS n, sum({value}) AS total"), None);
        self.run(&ours, |peer| Form::BOTH.map(|form| query.sweep(peer, form, value)).to_vec()).await
    }

    /// For results too large to hand back: every engine sums them up, and only that is timed. A
    /// second summary, which changes if a value is in the wrong row, is compared once.
    async fn run_large(
        &self,
        ours: &str,
        key: &str,
        forms: impl Fn(&Engine) -> Vec<String>,
    ) -> Result<Outcome> {
        let placed = |sql: &str| {
            format!(
                "SELECT step % 1009, sum(n * ({key} % 97)), sum(total * ({key} % 89)) FROM ({sql}) q GROUP BY 1"
            )
        };
        let own = self.ours.run(&placed(ours)).await?;
        for peer in &self.peers {
            let sql = placed(&forms(peer)[0]);
            check(&sql, &own.answer, &peer.run(&sql).await?.answer)?;
        }
        let summed = |sql: &str| {
            format!(
                "SELECT count(*), sum(step), sum({key}) AS keys, sum(n), sum(total) FROM ({sql}) q"
            )
        };
        self.run(&summed(ours), |peer| forms(peer).iter().map(|sql| summed(sql)).collect()).await
    }
}

pub async fn sweeps(rows: usize, report: &mut Report) -> Result<()> {
    let contest = Contest::of_sweeps(Workload::usual(rows))?;
    // Later runs read a copy of the column, which the second makes.
    let (sql, mut runs) = (Query::long("app", rows, 1000).ours(COUNT_AND_SUM, None), Vec::new());
    for run in ["first", "second"] {
        runs.push(Figure::time(format!("the {run} run"), contest.ours.run(&sql).await?.time));
    }
    let later = Figure::time("ours", contest.ours.measure(&sql).await?.time);
    report.compare("Later runs of long slides, application", &later, runs);
    let both =
        ("Short slides, both at 1:4", Query { motion: Motion::Both, ..Query::short("sys", rows) });
    for (measure, query) in basic_queries(rows).into_iter().chain([both]) {
        contest.sweep(query, "cents").await?.chart(measure, report);
    }
    Ok(())
}

pub async fn joins(rows: usize, report: &mut Report) -> Result<()> {
    let contest = Contest::new(Workload::usual(rows))?;
    for (measure, query) in basic_queries(rows) {
        // A join has no row for an empty window.
        let ours = format!("{} WHERE n > 0", query.ours(COUNT_AND_SUM, None));
        contest.run(&ours, |_| vec![query.range_join()]).await?.list(measure, report);
    }
    Ok(())
}

pub async fn aggregates(rows: usize, report: &mut Report) -> Result<()> {
    let contest = Contest::of_sweeps(Workload::usual(rows))?;
    for (speed, query) in
        [("short", Query::short("sys", rows)), ("long", Query::long("sys", rows, 1000))]
    {
        let grouped = |group: &'static str| {
            move |peer: &Engine| {
                Form::BOTH.map(|form| query.grouped_sweep(peer, form, group)).to_vec()
            }
        };
        let ours = query.ours(COUNT_AND_SUM, Some("nation"));
        contest
            .run(&ours, grouped("nation"))
            .await?
            .chart(&format!("25 groups, {speed} slides"), report);
        let ours = query.ours(COUNT_AND_SUM, Some("customer"));
        contest
            .run_large(&ours, "customer", grouped("customer"))
            .await?
            .chart(&format!("100,000 groups, {speed} slides"), report);
        contest.sweep(query, "price").await?.chart(&format!("Float sum, {speed} slides"), report);
        let ours = query.ours("max(cents) AS most", None);
        contest
            .run(&ours, |peer| vec![query.maximum(peer, "cents")])
            .await?
            .chart(&format!("`max`, {speed} slides"), report);
        let ours = query.ours("count(DISTINCT cents) AS different", None);
        let forms = |peer: &Engine| Form::BOTH.map(|form| query.distinct(peer, form)).to_vec();
        contest
            .run(&ours, forms)
            .await?
            .chart(&format!("`count(DISTINCT)`, {speed} slides"), report);

        let sql = format!(
            "SELECT step, {COUNT_AND_SUM} FROM window_rows({}) GROUP BY step",
            query.arguments()
        );
        let [rewritten, direct] =
            duel(&contest.ours, &contest.ours, [&sql, &query.ours(COUNT_AND_SUM, None)]).await?;
        let measure = format!("`window_rows` with `GROUP BY step`, {speed} slides");
        report.compare(
            &measure,
            &Figure::time("ours", rewritten),
            vec![Figure::time("`window_aggregate`", direct)],
        );
    }

    let query = Query::long("sys", rows, 1_000_000);
    let forms = |peer: &Engine| Form::BOTH.map(|form| query.sweep(peer, form, "cents")).to_vec();
    contest
        .run_large(&query.ours(COUNT_AND_SUM, None), "step", forms)
        .await?
        .chart("A million steps", report);
    drop(contest);

    let contest = Contest::new(Workload { rows, shape: Shape::Timestamps })?;
    let query = Query { motion: Motion::Daily, ..Query::short("sys", rows) };
    contest.sweep(query, "cents").await?.chart("Timestamps, daily slides", report);
    Ok(())
}

pub async fn skew(rows: usize, report: &mut Report) -> Result<()> {
    let shapes = [
        ("Half at one instant", Shape::OneInstant),
        ("All open", Shape::AllOpen),
        ("Application follows system", Shape::Correlated),
    ];
    for (name, shape) in shapes {
        let contest = Contest::of_sweeps(Workload { rows, shape })?;
        for (measure, query) in basic_queries(rows) {
            contest
                .sweep(query, "cents")
                .await?
                .list(&format!("{name}: {}", measure.to_lowercase()), report);
        }
    }
    Ok(())
}

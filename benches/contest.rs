//! Us beside each peer's best SQL, with the answers checked.

use arrow::array::RecordBatch;

use crate::Result;
use crate::dialect::Dialect;
use crate::engines::{Engine, check, cores, orders_builder};
use crate::report::{Figure, Report, median};
use crate::workload::Workload;

pub struct Contest {
    pub ours: Engine,
    pub peers: Vec<Engine>,
}

pub struct Outcome {
    pub ours: Figure,
    /// Each peer's best form.
    pub peers: Vec<Figure>,
}

impl Contest {
    pub fn new(workload: Workload) -> Result<Self> {
        Self::over(workload.batches().collect())
    }

    /// With ClickHouse too, for the queries that have a form for it.
    pub fn of_sweeps(workload: Workload) -> Result<Self> {
        let batches: Vec<_> = workload.batches().collect();
        let clickhouse = Engine::python(Dialect::ClickHouse, &batches)?;
        let mut contest = Self::over(batches)?;
        contest.peers.extend(clickhouse);
        Ok(contest)
    }

    pub fn over(batches: Vec<RecordBatch>) -> Result<Self> {
        let peers = [Engine::stock(&batches)?]
            .into_iter()
            .chain(Engine::python(Dialect::DuckDb, &batches)?)
            .collect();
        Ok(Self {
            ours: Engine::ours(orders_builder(&batches[0]).build(batches)?, cores())?,
            peers,
        })
    }

    pub async fn run(&self, ours: &str, forms: impl Fn(&Engine) -> Vec<String>) -> Result<Outcome> {
        let own = self.ours.measure(ours).await?;
        let mut peers = Vec::new();
        for peer in &self.peers {
            let mut times = Vec::new();
            for sql in forms(peer) {
                let timed = peer.measure(&sql).await?;
                check(&sql, &own.answer, &timed.answer)?;
                times.push(timed.time);
            }
            peers.extend(times.into_iter().min().map(|best| Figure::time(peer.name(), best)));
        }
        Ok(Outcome { ours: Figure::time("ours", own.time), peers })
    }

    /// For times that are close. All statements take turns, so that a slow moment hits each alike.
    pub async fn run_in_turns(
        &self,
        ours: &str,
        forms: impl Fn(&Engine) -> Vec<String>,
    ) -> Result<Outcome> {
        const ROUNDS: usize = 11;
        let mut own = Vec::new();
        let mut peers: Vec<Vec<_>> = self
            .peers
            .iter()
            .map(|it| forms(it).into_iter().map(|sql| (sql, Vec::new())).collect())
            .collect();
        for _ in 0..ROUNDS {
            let timed = self.ours.run(ours).await?;
            own.push(timed.time);
            for (peer, forms) in self.peers.iter().zip(&mut peers) {
                for (sql, times) in forms {
                    let theirs = peer.run(sql).await?;
                    check(sql, &timed.answer, &theirs.answer)?;
                    times.push(theirs.time);
                }
            }
        }
        let best = self.peers.iter().zip(peers).filter_map(|(peer, forms)| {
            Some(Figure::time(
                peer.name(),
                forms.into_iter().map(|(_, times)| median(times)).min()?,
            ))
        });
        Ok(Outcome { ours: Figure::time("ours", median(own)), peers: best.collect() })
    }
}

impl Outcome {
    pub fn chart(self, measure: &str, report: &mut Report) {
        report.chart_and_compare(measure, &self.ours, self.peers);
    }

    pub fn list(self, measure: &str, report: &Report) {
        report.compare(measure, &self.ours, self.peers);
    }
}

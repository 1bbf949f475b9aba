//! Us beside each peer's best SQL, with the answers checked.

use arrow::array::RecordBatch;

use crate::Result;
use crate::engines::{Engine, check, cores, orders_builder};
use crate::report::{Figure, Report};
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

    pub fn over(batches: Vec<RecordBatch>) -> Result<Self> {
        let peers =
            [Engine::stock(&batches)?].into_iter().chain(Engine::duckdb(&batches)?).collect();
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
}

impl Outcome {
    pub fn chart(self, measure: &str, report: &mut Report) {
        report.chart_and_compare(measure, &self.ours, self.peers);
    }

    pub fn list(self, measure: &str, report: &Report) {
        report.compare(measure, &self.ours, self.peers);
    }
}

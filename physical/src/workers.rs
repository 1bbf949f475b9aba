//! Spreads one stage of a query over the runtime's threads.

use std::sync::{Arc, Mutex};

use datafusion::common::{DataFusionError, Result};
use datafusion::physical_plan::metrics::Time;
use datafusion_bitemporal_table::{lock, spawn};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;

/// How many tasks a stage may use, and where their time is counted.
#[derive(Clone, Debug)]
pub(crate) struct Workers {
    pub limit: usize,
    pub compute_time: Time,
}

impl Workers {
    /// Has each worker take `items` one at a time and fold them into a state of its own. There is
    /// at least one state. Dropping the future stops every worker before its next item.
    pub async fn fold<T, S>(
        &self,
        items: Vec<T>,
        start: impl Fn() -> Result<S>,
        work: impl Fn(&mut S, T) -> Result<()> + Send + Sync + 'static,
    ) -> Result<Vec<S>>
    where
        T: Send + 'static,
        S: Send + 'static,
    {
        let count = self.limit.min(items.len());
        let shared = Arc::new((Mutex::new(items.into_iter()), work));
        let worker = |mut state: S| {
            let (shared, compute_time) = (Arc::clone(&shared), self.compute_time.clone());
            async move {
                let (queue, work) = shared.as_ref();
                let next = || lock(queue).next();
                while let Some(item) = next() {
                    let timer = compute_time.timer();
                    work(&mut state, item)?;
                    timer.done();
                    tokio::task::yield_now().await;
                }
                Ok::<_, DataFusionError>(state)
            }
        };
        if count <= 1 || Handle::try_current().is_err() {
            return Ok(vec![worker(start()?).await?]);
        }
        let mut tasks = Vec::with_capacity(count);
        for _ in 0..count {
            tasks.push(spawn(worker(start()?)));
        }
        futures::future::try_join_all(tasks).await
    }

    /// Like [`Self::fold`], for items that have to be waited for.
    pub async fn fold_stream<T: Send + 'static, S: Send + 'static>(
        &self,
        items: BoxStream<'static, Result<T>>,
        start: impl Fn() -> Result<S>,
        work: impl Fn(&mut S, T) -> Result<()> + Send + Sync + 'static,
    ) -> Result<Vec<S>> {
        let (shared, mut tasks) =
            (Arc::new((tokio::sync::Mutex::new(items.fuse()), work)), Vec::new());
        for _ in 0..self.limit.max(1) {
            let (shared, compute_time, mut state) =
                (Arc::clone(&shared), self.compute_time.clone(), start()?);
            tasks.push(spawn(async move {
                let (queue, work) = shared.as_ref();
                loop {
                    let Some(item) = queue.lock().await.try_next().await? else { return Ok(state) };
                    // Tokio lets no other thread take a task that this one has woken, until it yields.
                    tokio::task::yield_now().await;
                    let _timer = compute_time.timer();
                    work(&mut state, item)?;
                }
            }));
        }
        futures::future::try_join_all(tasks).await
    }
}

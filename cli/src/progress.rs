//! Shows on a terminal that a long load is getting on.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use datafusion::common::human_readable_size;
use datafusion::prelude::SessionContext;

const PATIENCE: Duration = Duration::from_secs(1);
const REFRESH: Duration = Duration::from_millis(250);
const CLEAR_LINE: &str = "\r\x1b[2K";

/// Wipes the line however the load ends, an interrupt included.
struct Line;

impl Drop for Line {
    fn drop(&mut self) {
        eprint!("{CLEAR_LINE}");
    }
}

pub async fn with_progress<T>(ctx: &SessionContext, work: impl Future<Output = T>) -> T {
    if !std::io::stderr().is_terminal() {
        return work.await;
    }
    let pool = &ctx.runtime_env().memory_pool;
    let (started, held_before) = (Instant::now(), pool.reserved());
    let show = async {
        tokio::time::sleep(PATIENCE).await;
        let _line = Line;
        loop {
            let loaded = human_readable_size(pool.reserved().saturating_sub(held_before));
            eprint!("{CLEAR_LINE}Loading: {loaded} in {} s", started.elapsed().as_secs());
            tokio::time::sleep(REFRESH).await;
        }
    };
    tokio::select! {
        done = work => done,
        never = show => never,
    }
}

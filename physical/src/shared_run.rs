//! State that the output partitions of one execution of a plan share.

use std::fmt::{self, Debug, Formatter};
use std::sync::{Arc, Mutex};

use datafusion_bitemporal_table::lock;

/// Holds a run until every output has joined it.
pub(crate) struct SharedRun<T>(Arc<Mutex<Option<PendingRun<T>>>>);

struct PendingRun<T> {
    run: T,
    has_joined: Vec<bool>,
}

impl<T: Clone> SharedRun<T> {
    /// The run that `output` shares with the other `outputs`. An output that comes again begins a new one.
    pub fn join(&self, output: usize, outputs: usize, start: impl FnOnce() -> T) -> T {
        let mut slot = lock(&self.0);
        let pending = slot.take().filter(|it| !it.has_joined[output]);
        let mut pending = pending
            .unwrap_or_else(|| PendingRun { run: start(), has_joined: vec![false; outputs] });
        pending.has_joined[output] = true;
        let run = pending.run.clone();
        *slot = Some(pending).filter(|it| it.has_joined.contains(&false));
        run
    }
}

impl<T> Default for SharedRun<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> Clone for SharedRun<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Debug for SharedRun<T> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.debug_struct("SharedRun").finish_non_exhaustive()
    }
}

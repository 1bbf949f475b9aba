//! Builds and saves indexes once no query is reading their table, so that a first query does not wait.

use std::fmt::{self, Debug, Formatter};
use std::sync::{Arc, Mutex};

use futures::StreamExt;
use futures::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::tasks::lock;

/// For each task that is saving indexes, a channel that closes when it ends.
static SAVING: Mutex<Vec<watch::Receiver<()>>> = Mutex::new(Vec::new());

/// Waits for the indexes that finished queries have left to be saved.
pub async fn wait_for_saved_indexes() {
    let tasks = lock(&SAVING).clone();
    for mut task in tasks {
        _ = task.changed().await;
    }
}

#[derive(Default)]
pub(super) struct IndexSaver(Mutex<SaverState>);

#[derive(Default)]
struct SaverState {
    readers: usize,
    waiting: Vec<BoxFuture<'static, ()>>,
}

/// Holds back the saving of indexes while it lives.
pub(super) struct ReadGuard(Arc<IndexSaver>);

impl IndexSaver {
    pub fn begin_read(self: &Arc<Self>) -> ReadGuard {
        lock(&self.0).readers += 1;
        ReadGuard(Arc::clone(self))
    }

    /// Runs `save` after the last reader. The caller is one.
    pub fn add(&self, save: BoxFuture<'static, ()>) {
        lock(&self.0).waiting.push(save);
    }
}

impl Drop for ReadGuard {
    fn drop(&mut self) {
        let mut state = lock(&self.0.0);
        state.readers -= 1;
        if state.readers > 0 || state.waiting.is_empty() {
            return;
        }
        let saves = std::mem::take(&mut state.waiting);
        drop(state);
        // An index is only a cache, so one that a process has no time left for is not missed.
        let Ok(runtime) = Handle::try_current() else { return };
        let ((saving, task), mut tasks) = (watch::channel(()), lock(&SAVING));
        tasks.retain(|task| task.has_changed().is_ok());
        tasks.push(task);
        drop(tasks);
        runtime.spawn(async move {
            let at_once = rayon::current_num_threads();
            futures::stream::iter(saves).for_each_concurrent(at_once, |save| save).await;
            drop(saving);
        });
    }
}

impl Debug for IndexSaver {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.debug_struct("IndexSaver").finish_non_exhaustive()
    }
}

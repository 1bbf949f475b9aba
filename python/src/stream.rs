//! A result that is read while it is computed, and its export through the Arrow C stream.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use datafusion::common::Result;
use futures::TryStreamExt;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use tokio::runtime::Runtime;
use tokio::sync::{Mutex, mpsc};

use crate::batches::stream_capsule;
use crate::errors::to_python;
use crate::query::Query;
use crate::runtime::{Caller, ThreadShared, runtime, spawn};

/// The items that a task sends. It works a few ahead of its reader, and stops when this is dropped.
pub struct Produced<T: Send + 'static>(ThreadShared<Mutex<Producer<T>>>);

struct Producer<T> {
    items: mpsc::Receiver<T>,
    /// `None` once its outcome has been given.
    task: Option<Pin<Box<dyn Future<Output = Result<()>> + Send>>>,
}

impl<T: Send> Produced<T> {
    pub fn start<F: Future<Output = Result<()>> + Send + 'static>(
        runtime: &Runtime,
        work: impl FnOnce(mpsc::Sender<T>) -> F,
    ) -> Self {
        /// With fewer, small items would cost a switch of threads each.
        const AHEAD: usize = 8;
        let (sender, items) = mpsc::channel(AHEAD);
        let task = Some(Box::pin(spawn(runtime, work(sender))) as _);
        Self(ThreadShared::exported(Mutex::new(Producer { items, task })))
    }

    /// The next item. An interrupt loses none.
    pub fn next(&self, caller: Caller) -> PyResult<Option<T>> {
        // A reader that never has to wait must see Ctrl-C too.
        caller.py.check_signals()?;
        let next = caller.wait(async {
            let mut producer = self.0.lock().await;
            if let Some(item) = producer.items.recv().await {
                return Ok(Some(item));
            }
            let ended = poll_fn(|context| match &mut producer.task {
                Some(task) => task.as_mut().poll(context),
                None => Poll::Ready(Ok(())),
            });
            let outcome = ended.await;
            producer.task = None;
            outcome.map(|()| None)
        });
        next?.map_err(to_python)
    }
}

/// A query that starts at its first batch, since some readers open a stream only for its schema.
struct QueryReader {
    query: ThreadShared<Query>,
    batches: Option<Produced<RecordBatch>>,
}

impl QueryReader {
    fn next_batch(&mut self, py: Python) -> PyResult<Option<RecordBatch>> {
        let runtime = runtime()?;
        let batches = self.batches.get_or_insert_with(|| {
            let query = self.query.clone();
            Produced::start(runtime, |sender| async move {
                let mut batches = query.runnable().await?.start()?;
                while let Some(batch) = batches.try_next().await? {
                    if sender.send(batch).await.is_err() {
                        break;
                    }
                }
                Ok(())
            })
        });
        batches.next(Caller { py, tick: None })
    }
}

impl Iterator for QueryReader {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        // The reader may hold the GIL, which only a thread that is attached can release.
        let next = Python::try_attach(|py| {
            self.next_batch(py).map_err(|error| error.to_string().replace('\0', ""))
        });
        let ending = || Err("Python is shutting down".to_owned());
        next.unwrap_or_else(ending)
            .map_err(|text| ArrowError::ExternalError(text.into()))
            .transpose()
    }
}

impl RecordBatchReader for QueryReader {
    fn schema(&self) -> SchemaRef {
        self.query.schema()
    }
}

pub fn query_capsule(py: Python<'_>, query: Query) -> PyResult<Bound<'_, PyCapsule>> {
    runtime()?;
    stream_capsule(py, QueryReader { query: ThreadShared::exported(query), batches: None })
}

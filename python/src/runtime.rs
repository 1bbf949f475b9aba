//! Runs work on the package's own threads, while the caller waits without the GIL.

use std::ops::Deref;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use futures::FutureExt;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

use crate::errors::{UsageError, from_panic, to_python};

/// How often a caller that waits looks for Ctrl-C, and shows progress.
const TICK: Duration = Duration::from_millis(50);
/// What a main thread has. Plans as deep as `bitemporal.max_sql_depth` allows need it.
const STACK_BYTES: usize = 8 << 20;

static RUNTIME: OnceLock<Runtime> = OnceLock::new();
/// The process that started the threads, or 0.
static OWNER: AtomicU32 = AtomicU32::new(0);

/// Whether this process is a copy of one that had threads. It has their locks, and not them.
pub fn is_forked() -> bool {
    ![0, std::process::id()].contains(&OWNER.load(Ordering::Acquire))
}

pub fn runtime() -> PyResult<&'static Runtime> {
    if is_forked() {
        return Err(UsageError::new_err(
            "this process was forked from one that had used datafusion_bitemporal, and a fork copies no threads: \
             use multiprocessing.get_context('spawn'), or connect only in the children",
        ));
    }
    OWNER.store(std::process::id(), Ordering::Release);
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime);
    }
    let mut builder = Builder::new_multi_thread();
    builder.enable_all().thread_name("bitemporal").thread_stack_size(STACK_BYTES);
    let runtime = builder.build().map_err(|error| to_python(error.into()))?;
    Ok(RUNTIME.get_or_init(|| runtime))
}

/// Starts `work`. Dropping the future that this gives stops it.
pub fn spawn<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    runtime: &Runtime,
    work: F,
) -> impl Future<Output = Result<T>> + Send + use<T, F> {
    let _inside = runtime.enter();
    let task = SpawnedTask::spawn(AssertUnwindSafe(work).catch_unwind());
    async {
        let ended = task.await.map_err(|error| DataFusionError::ExecutionJoin(error.into()))?;
        ended.map_err(from_panic)?
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Blocks on `future` until `deadline`, or for good. Tokio's timers would not fire while all its
/// threads compute.
fn poll_until<F: Future>(
    mut future: std::pin::Pin<&mut F>,
    deadline: Option<Instant>,
) -> Poll<F::Output> {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        let outcome = future.as_mut().poll(&mut Context::from_waker(&waker));
        match deadline.map(|it| it.saturating_duration_since(Instant::now())) {
            _ if outcome.is_ready() => return outcome,
            Some(Duration::ZERO) => return outcome,
            Some(rest) => thread::park_timeout(rest),
            None => thread::park(),
        }
    }
}

/// Blocks on `future`, for a caller that is not Python.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = poll_until(future.as_mut(), None) {
            return output;
        }
    }
}

/// A Python thread that waits for work.
#[derive(Clone, Copy)]
pub struct Caller<'a, 'py> {
    pub py: Python<'py>,
    /// Called now and then, to show progress.
    pub tick: Option<&'a Bound<'py, PyAny>>,
}

impl<'a, 'py> Caller<'a, 'py> {
    pub fn new(tick: &'a Bound<'py, PyAny>) -> Self {
        Self { py: tick.py(), tick: Some(tick) }
    }

    /// Raises `KeyboardInterrupt` after Ctrl-C, and otherwise shows progress.
    pub fn check_in(self) -> PyResult<()> {
        self.py.check_signals()?;
        self.tick.map_or(Ok(()), |tick| tick.call0().map(drop))
    }

    /// Waits for `future`, which needs no runtime of its own. An interrupt drops it.
    pub fn wait<T: Send>(self, future: impl Future<Output = T> + Send) -> PyResult<T> {
        runtime()?;
        let mut future = pin!(future);
        loop {
            let (future, deadline) = (future.as_mut(), Instant::now() + TICK);
            match self.py.detach(|| poll_until(future, Some(deadline))) {
                Poll::Ready(output) => return Ok(output),
                Poll::Pending => self.check_in()?,
            }
        }
    }

    /// Runs `work` to its end, or until an interrupt.
    pub fn run<T: Send + 'static>(
        self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> PyResult<T> {
        self.wait(spawn(runtime()?, work))?.map_err(to_python)
    }
}

/// A value whose drop may take locks that our threads hold. One of those may be waiting for the GIL,
/// to release a buffer of Python's, so it is never dropped with the GIL.
pub struct ThreadShared<T: Send + 'static> {
    value: Option<T>,
    release: fn(T),
}

impl<T: Send> ThreadShared<T> {
    /// For a Python object. Its memory is free once Python has dropped it.
    pub fn new(value: T) -> Self {
        let release = |value: T| {
            Python::try_attach(|py| py.detach(|| drop(value)));
        };
        Self { value: Some(value), release }
    }

    /// For a value that another library may drop, with the GIL or without.
    pub fn exported(value: T) -> Self {
        let release = |value: T| drop(RUNTIME.get().map(|it| it.spawn_blocking(|| drop(value))));
        Self { value: Some(value), release }
    }
}

impl<T: Send> Deref for ThreadShared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("only drop takes the value")
    }
}

impl<T: Send> Drop for ThreadShared<T> {
    fn drop(&mut self) {
        match self.value.take() {
            Some(value) if !is_forked() => (self.release)(value),
            // No thread is left here to release a lock.
            value => std::mem::forget(value),
        }
    }
}

/// Waits for the indexes that are being saved in the background.
#[pyfunction]
pub fn finish_saving(py: Python) -> PyResult<()> {
    if RUNTIME.get().is_none() || is_forked() {
        return Ok(());
    }
    let saved = datafusion_bitemporal::internal::wait_for_saved_indexes();
    Caller { py, tick: None }.run(saved.map(Ok))
}

//! An index that may be built only when a query first needs it.

use std::sync::{Arc, LazyLock, OnceLock};

use crate::{Bisw, PerAxis, Period, Region, Tuning};

/// Gives the periods that some rows, in rising order, had when their partition was made.
pub type PeriodReader = Arc<dyn Fn(&[u32]) -> Vec<PerAxis<Period>> + Send + Sync>;

/// The bytes to reserve for each row of an index that is not built yet.
const BYTES_EACH: usize = 32;

/// A `Bisw` that is built on first use, since most of the small pieces that commits leave are merged
/// before any query reads them.
#[derive(Debug)]
pub(crate) struct LazyIndex(LazyLock<BuiltIndex, Box<dyn FnOnce() -> BuiltIndex + Send>>);

#[derive(Debug)]
struct BuiltIndex {
    index: Bisw,
    bytes: OnceLock<usize>,
}

impl LazyIndex {
    pub fn new(build: impl FnOnce() -> Bisw + Send + 'static) -> Self {
        Self(LazyLock::new(Box::new(|| BuiltIndex { index: build(), bytes: OnceLock::new() })))
    }

    /// An index of the rows that `periods` gives, each under its place there. It leaves out those
    /// with an empty period.
    pub fn of_rows(
        periods: impl FnOnce() -> Vec<PerAxis<Period>> + Send + 'static,
        tuning: Tuning,
    ) -> Self {
        Self::new(move || {
            let periods = periods();
            let has_time = |&place: &u32| {
                let PerAxis { system, application } = periods[place as usize];
                !system.is_empty() && !application.is_empty()
            };
            let places = (0..periods.len() as u32).filter(has_time);
            Bisw::new(places, |place| periods[place as usize], tuning)
        })
    }

    pub fn get(&self) -> &Bisw {
        &self.0.index
    }

    /// The memory that it holds, if it has been built.
    pub fn built_bytes(&self) -> Option<usize> {
        LazyLock::get(&self.0).map(|built| *built.bytes.get_or_init(|| built.index.heap_bytes()))
    }

    /// The index, if `region` meets `extent`, which holds its rows. Otherwise it is not built.
    pub fn meeting(&self, extent: &Region, region: &Region) -> Option<&Bisw> {
        extent.meets(region).then(|| self.get())
    }

    pub fn expected_bytes(rows: usize) -> usize {
        rows * BYTES_EACH
    }
}

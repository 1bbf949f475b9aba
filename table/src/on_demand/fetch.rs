//! Gives a query the parts of a partition that it needs.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::ArrayRef;
use datafusion::common::Result;
use datafusion_bitemporal_index::{PerAxis, Region};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};

use super::key_summary::stable_hashes;
use super::profile::{PeriodProfile, PeriodSample};
use super::{FilePartition, KeyBounds};
use crate::partition::{FetchedParts, SCAN_ADVANTAGE};
use crate::period_stats::PeriodStats;
use crate::{AxisMinMax, KeyRange, Partition, blocking, spawn};

/// What a reader needs of each partition.
#[derive(Clone, Debug, Default)]
pub struct FetchRequest {
    /// The columns that it reads.
    pub columns: Vec<usize>,
    /// If given, it wants no row outside this.
    pub region: Option<Region>,
    /// Whether it wants rows with an empty period, whatever `region` says.
    pub with_timeless: bool,
    /// How it finds the rows in `region`.
    pub index: IndexUse,
    /// It wants no row outside any of these.
    pub keys: Vec<KeyRange>,
    /// If given, it wants no row whose value in this key column is not among these.
    pub key_values: Option<(usize, ArrayRef)>,
}

/// Whether a reader uses the time index. Where it would and there is none, it gets the period columns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IndexUse {
    /// It reads columns alone.
    #[default]
    Never,
    /// It scans instead, if it wants many of the rows.
    IfSelective,
    /// It always does.
    Always,
    /// It wants the index built now, for later queries.
    Build,
}

/// A request, with what it takes to rule out a partition by its keys worked out once.
struct PreparedFetch {
    request: FetchRequest,
    period: usize,
    ranges: Vec<KeyRange>,
    /// A key column, and the hashes of the only values that are wanted of it.
    hashes: Option<(usize, Vec<u32>)>,
}

impl PreparedFetch {
    fn new(request: FetchRequest, period: usize) -> Self {
        let single = || {
            request.keys.iter().find_map(|it| Some((it.column, it.only_value()?.to_array().ok()?)))
        };
        let values = request.key_values.clone().or_else(single);
        let bounds =
            request.key_values.as_ref().and_then(|(column, it)| KeyBounds::of(*column, it, it));
        let range = bounds.map(|it| KeyRange::between(it.column, it.min, it.max));
        Self {
            period,
            ranges: request.keys.iter().cloned().chain(range).collect(),
            hashes: values.and_then(|(column, values)| Some((column, stable_hashes(&values)?))),
            request,
        }
    }
}

impl FilePartition {
    /// Fetches `partitions` in order, up to `at_once` at a time. One that is ruled out gives `None`.
    pub(crate) fn fetch_all(
        partitions: Vec<Arc<Self>>,
        period: usize,
        request: FetchRequest,
        at_once: usize,
    ) -> BoxStream<'static, Result<Option<Arc<Partition>>>> {
        let Some(first) = partitions.first() else { return futures::stream::empty().boxed() };
        // What is being read is not counted until it is cached, so it must stay well below the limit.
        let largest = partitions.iter().map(|it| it.metadata.bytes).max().unwrap_or(0);
        let layout = &first.layouts[period];
        let periods = layout.period_columns().filter(|_| request.index != IndexUse::Never);
        let columns: BTreeSet<_> = periods.chain(request.columns.iter().copied()).collect();
        let each = largest / layout.stored.fields().len() * columns.len();
        let at_once = at_once.min(first.cache.limit() / (4 * each).max(1)).max(1);
        let (saver, fetch) =
            (Arc::clone(&first.cache.saver), Arc::new(PreparedFetch::new(request, period)));
        let reading = saver.begin_read();
        first.cache.begin_pass();
        let start = move |partition: Arc<Self>| {
            let (fetch, _) = (Arc::clone(&fetch), &reading);
            if partition.is_ruled_out(&fetch) {
                return std::future::ready(Ok(None)).boxed();
            }
            // The task may outlive the stream for a moment, and so needs a guard of its own.
            let reading = saver.begin_read();
            spawn(async move {
                let _reading = reading;
                Ok(partition.fetch(&fetch).await?.map(Arc::new))
            })
            .boxed()
        };
        futures::stream::iter(partitions).map(start).buffered(at_once).boxed()
    }

    fn is_ruled_out(&self, fetch: &PreparedFetch) -> bool {
        let lacks = |range| self.metadata.key_bounds.iter().any(|bounds| bounds.rule_out(range));
        fetch.request.region.is_some_and(|region| !self.extent(fetch.period).meets(&region))
            || fetch.ranges.iter().any(lacks)
    }

    async fn fetch(self: &Arc<Self>, fetch: &PreparedFetch) -> Result<Option<Partition>> {
        match self.fetch_own(fetch).await {
            Err(error) => {
                let (rows, layout) =
                    (self.reader.recover(error).await?, Arc::clone(&self.layouts[fetch.period]));
                blocking(move || Partition::new(&layout, rows).map(Some)).await
            }
            found => found,
        }
    }

    async fn lacks_keys(&self, fetch: &PreparedFetch) -> bool {
        let is_cached =
            |column: usize| self.cache.get(&self.parts.columns[column].key_index).is_some();
        let saved = if fetch.ranges.is_empty() { None } else { self.saved(0).await };
        match (saved, &fetch.hashes) {
            (Some(saved), _) if fetch.ranges.iter().any(|it| saved.bounds_rule_out(it)) => true,
            (Some(saved), Some((column, hashes))) if !is_cached(*column) => {
                saved.lacks_all(*column, hashes).await
            }
            _ => false,
        }
    }

    async fn fetch_own(self: &Arc<Self>, fetch: &PreparedFetch) -> Result<Option<Partition>> {
        let PreparedFetch { request, period, .. } = fetch;
        let (layout, parts) = (&self.layouts[*period], &self.parts.periods[*period]);
        let _fetching = self.parts.fetching.lock().await;
        if self.lacks_keys(fetch).await {
            return Ok(None);
        }
        if request.region.is_some() {
            self.saved(*period).await;
        }
        let (closes, region) = (self.closes().await?, request.region.unwrap_or(Region::ALL));
        let profile = || parts.profile.get().map(|written| closes.applied_to(written));
        let is_outside = |it: PeriodProfile| {
            !it.extent.meets(&region) && (it.timeless.is_empty() || !request.with_timeless)
        };
        if request.region.is_some() && profile().is_some_and(is_outside) {
            return Ok(None);
        }

        let is_wide =
            || parts.sample.get().is_some_and(|it| it.estimate(&region, SCAN_ADVANTAGE) > 0);
        let uses_index = match request.index {
            IndexUse::Never => false,
            IndexUse::IfSelective => !is_wide(),
            IndexUse::Always | IndexUse::Build => true,
        };
        let known =
            if uses_index { self.known_index(*period, &region, &closes).await } else { None };
        let (mut index, has_read_index) = known.unzip();
        let lacks_index = uses_index && index.is_none();
        let mut wanted = request.columns.clone();
        wanted.extend(layout.period_columns().filter(|_| lacks_index));
        let columns = self.columns(wanted.iter().copied()).await?;
        self.check_periods(&columns.rows, &wanted)?;

        // An index costs several scans, so it is built once the columns have stayed for a second use.
        let was_scanned = lacks_index && parts.was_scanned.swap(true, Relaxed);
        let has_stayed = !layout.period_columns().any(|it| columns.read.contains(&it));
        if was_scanned && has_stayed || lacks_index && request.index == IndexUse::Build {
            index = Some(self.build_index(*period, &columns.rows, &closes).await?);
        }
        if lacks_index && !was_scanned {
            self.save_later(*period);
        }

        let keys = self.key_indexes(&request.keys, &columns).await?;
        let (mut rows, mut current) = (columns.rows, None);
        if let Some(system) =
            layout.periods.system.as_ref().filter(|it| wanted.contains(&it.columns[1]))
        {
            let ends = self.system_ends(system, rows.batch.column(system.columns[1]), &closes)?;
            if let Some(values) = ends.values {
                rows = rows.with_column(system.columns[1], values)?;
            }
            current = Some(ends.current);
        }
        let profile = profile().unwrap_or_else(PeriodProfile::unknown);
        let was_read = !columns.read.is_empty() || has_read_index == Some(true);
        let slot_columns = Arc::clone(&parts.slot_columns);
        Ok(Some(Partition::fetched(
            layout,
            FetchedParts { rows, current, profile, index, keys, slot_columns, was_read },
        )))
    }

    /// The first and last finite times on each axis. With no saved index, that takes a pass over the periods.
    pub(crate) async fn times(self: Arc<Self>, period: usize) -> Result<PerAxis<AxisMinMax>> {
        let (layout, known) = (&self.layouts[period], &self.parts.periods[period].profile);
        let profile = |rows| {
            let layout = Arc::clone(layout);
            blocking(move || Ok(PeriodProfile::of(PeriodStats::read(&layout, &rows)?)))
        };
        let own = async {
            let _fetching = self.parts.fetching.lock().await;
            self.saved(period).await;
            let written = match known.get() {
                Some(written) => written,
                None => {
                    let found = profile(self.columns(layout.period_columns()).await?.rows).await?;
                    known.get_or_init(|| found)
                }
            };
            Ok(self.closes().await?.applied_to(written).times)
        };
        match own.await {
            Err(error) => Ok(profile(self.reader.recover(error).await?).await?.times),
            times => times,
        }
    }

    /// Takes the sample that estimates go by, unless it has one. A read that fails is left for the query to meet.
    pub(crate) async fn sample(self: Arc<Self>, period: usize) {
        let (layout, known) = (&self.layouts[period], &self.parts.periods[period].sample);
        let _fetching = self.parts.fetching.lock().await;
        self.saved(period).await;
        if known.get().is_none()
            && let Ok(columns) = self.columns(layout.period_columns()).await
            && let Ok(sample) = PeriodSample::of(layout, &columns.rows)
        {
            known.get_or_init(|| sample);
        }
    }
}

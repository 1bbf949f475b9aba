//! A partition as its metadata, a way to read it, and what the cache has of it.

use std::fmt::Debug;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};

use arrow::array::ArrayRef;
use arrow::buffer::BooleanBuffer;
use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result};
use datafusion_bitemporal_index::{Bisw, Bounds, PerAxis, Region, RowClose, Tick};

use super::profile::{PeriodProfile, PeriodSample};
use super::saved_index::SavedIndex;
use super::{Cached, IndexFile, KeyBounds, PartitionCache};
use crate::key_index::KeyIndex;
use crate::slot_columns::SlotColumns;
use crate::{AxisMinMax, Layout, PartitionStats, RowEnd, Rows};

/// What is known of a partition before any of it is read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PartitionMetadata {
    /// How many rows it holds. There is one at least.
    pub rows: usize,
    /// About how much memory they would hold.
    pub bytes: usize,
    /// Holds their IDs, and no other partition's. Deleted history leaves gaps in it.
    pub ids: Range<u64>,
    /// For each application period, a region that holds every row, if one is known.
    pub extents: Vec<Region>,
    /// The bounds of some key columns.
    pub key_bounds: Vec<KeyBounds>,
}

/// Reads one partition's files, as they are in one snapshot.
#[async_trait]
pub trait PartitionReader: Debug + Send + Sync {
    /// The values of `columns` as they were written. `row_id` is asked for only if it has gaps.
    async fn columns(&self, columns: &[usize]) -> Result<Vec<ArrayRef>>;

    /// Where the index by the application period at this place may be saved.
    fn index_file(&self, period: usize) -> Option<IndexFile>;

    /// Whether the file has left its table, so that no index of it may stay.
    async fn is_removed(&self) -> bool {
        false
    }

    /// A number that is the same whenever [`Self::ends`] is. `None` if there are none.
    fn ends_version(&self) -> Option<u64> {
        None
    }

    /// The rows that were closed after they were written, in order.
    async fn ends(&self) -> Result<Vec<RowEnd>> {
        Ok(Vec::new())
    }

    /// The rows from other files, if a read has failed with `error` because those have replaced its own.
    async fn recover(&self, error: DataFusionError) -> Result<Rows> {
        Err(error)
    }
}

/// A partition of a table on demand.
#[derive(Debug)]
pub struct FilePartition {
    /// What is known of it.
    pub metadata: PartitionMetadata,
    /// Its table's layout for each application period.
    pub layouts: Arc<[Arc<Layout>]>,
    /// Reads it.
    pub reader: Box<dyn PartitionReader>,
    /// Its places in the cache.
    pub parts: Arc<CachedParts>,
    /// Its table's cache.
    pub cache: Arc<PartitionCache>,
}

/// What has been read or built of one file's partition. Every snapshot with that file shares it.
#[derive(Debug)]
pub struct CachedParts {
    /// Held during a fetch, so that two queries do not read or build the same thing.
    pub(super) fetching: tokio::sync::Mutex<()>,
    pub(super) columns: Vec<ColumnParts>,
    pub(super) periods: Vec<PeriodParts>,
    pub(super) closes: Cached<Closes>,
    pub(super) system_ends: Cached<SystemEnds>,
}

#[derive(Debug, Default)]
pub(super) struct ColumnParts {
    pub values: Cached<ArrayRef>,
    pub key_index: Cached<KeyIndex>,
    /// Whether a key has been looked for in it with no index.
    pub was_searched: AtomicBool,
    /// For a period's end, whether each row has been found to have a period.
    pub is_checked: AtomicBool,
}

#[derive(Debug, Default)]
pub(super) struct PeriodParts {
    pub profile: OnceLock<PeriodProfile>,
    pub sample: OnceLock<PeriodSample>,
    pub saved: Mutex<SavedState>,
    pub index: Cached<LoadedIndex>,
    pub slot_columns: Arc<SlotColumns>,
    /// Whether a query has had to do without an index.
    pub was_scanned: AtomicBool,
}

#[derive(Clone, Debug, Default)]
pub(super) enum SavedState {
    #[default]
    Unknown,
    Missing,
    Found(Arc<SavedIndex>),
}

/// The rows that commits have closed since the file was written.
#[derive(Clone, Debug, Default)]
pub(super) struct Closes {
    pub version: Option<u64>,
    pub rows: Arc<[RowClose]>,
    /// The least and greatest of their ends, if there are any.
    pub ends: Option<Bounds>,
}

impl Closes {
    /// The latest end. Two snapshots that agree in it agree in all.
    pub fn latest(&self) -> Option<Tick> {
        self.ends.map(|ends| ends.max)
    }
}

/// The system end column, with the closes through some time.
#[derive(Clone, Debug)]
pub(super) struct SystemEnds {
    pub through: Option<Tick>,
    /// `None` if they are as they were written.
    pub values: Option<ArrayRef>,
    pub current: BooleanBuffer,
}

/// Some or all of an index's buckets, with the closes through some time.
#[derive(Clone, Debug)]
pub(super) struct LoadedIndex {
    pub through: Option<Tick>,
    pub index: Bisw,
    /// The saved index that the buckets are from, and which of its own they are. `None` for all.
    pub part_of: Option<(Arc<SavedIndex>, Arc<[bool]>)>,
}

impl CachedParts {
    /// Empty places, for a table with these layouts.
    pub fn new(layouts: &[Arc<Layout>]) -> Self {
        Self {
            fetching: Default::default(),
            columns: (0..=layouts[0].row_id_column()).map(|_| ColumnParts::default()).collect(),
            periods: layouts.iter().map(|_| PeriodParts::default()).collect(),
            closes: Cached::default(),
            system_ends: Cached::default(),
        }
    }
}

impl FilePartition {
    pub(super) fn extent(&self, period: usize) -> Region {
        self.metadata.extents.get(period).copied().unwrap_or(Region::ALL)
    }

    /// What planning may count on. The times are left out, since finding them takes a read.
    pub(crate) fn stats(&self, period: usize) -> PartitionStats {
        let PartitionMetadata { rows, bytes, ids, .. } = &self.metadata;
        PartitionStats {
            rows: *rows,
            data_bytes: *bytes,
            ids: [ids.start, ids.end - 1],
            extent: self.extent(period),
            times: PerAxis::from_fn(|_| AxisMinMax::EMPTY),
            has_sentinels: PerAxis::from_fn(|_| true),
            has_timeless_rows: true,
        }
    }

    /// Whether a row may have an empty period.
    pub(crate) fn has_timeless_rows(&self, period: usize) -> bool {
        self.parts.periods[period].profile.get().is_none_or(|it| !it.timeless.is_empty())
    }

    /// About how many rows are in `region`. With no sample yet, that is all of them.
    pub(crate) fn estimate(&self, period: usize, region: &Region) -> usize {
        match self.parts.periods[period].sample.get() {
            _ if !self.extent(period).meets(region) => 0,
            Some(sample) => sample.estimate(region, self.metadata.rows),
            None => self.metadata.rows,
        }
    }
}

//! Reads the few rows of a table that have some keys, or that changed after a commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take;
use datafusion::common::Result;
use datafusion_bitemporal_index::{OPEN, Region, Tick};
use futures::{StreamExt, TryStreamExt};
use rayon::iter::{IntoParallelIterator, ParallelIterator};

use crate::{
    FetchRequest, HashIndex, IndexUse, Partition, Projection, RowsPerKey, Snapshot, WantedKeys,
    blocking,
};

/// Which rows of a table to read.
#[derive(Clone, Debug)]
pub enum Selection {
    /// Every row, or just the current ones.
    All {
        /// Whether closed rows are left out.
        only_current: bool,
    },
    /// The current rows with this ID or a later one.
    AddedFrom(u64),
    /// The rows that have been closed since some commit.
    ClosedSince {
        /// The first ID that no row had then.
        next_row_id: u64,
        /// That commit's time.
        time: Tick,
    },
    /// The rows in a region.
    Within(Region),
    /// The rows with some keys, and perhaps a few others.
    WithKeys(Arc<HashIndex>, Arc<WantedKeys>, RowsPerKey),
}

/// Some rows of the partition at a place.
struct SelectedRows {
    place: usize,
    rows: Vec<u32>,
}

impl Selection {
    /// What it takes to find the rows.
    fn request(&self, table: &Snapshot) -> FetchRequest {
        let layout = table.layout();
        let mut request =
            FetchRequest { columns: Vec::from_iter(layout.system_end()), ..Default::default() };
        match self {
            Self::All { .. } | Self::AddedFrom(_) => {}
            Self::ClosedSince { .. } => {
                request.columns.extend(layout.periods.system.as_ref().map(|it| it.columns[0]))
            }
            Self::Within(region) => {
                (request.region, request.index) = (Some(*region), IndexUse::Always)
            }
            Self::WithKeys(index, ..) => request.columns.extend(index.key().input.columns()),
        }
        request
    }

    /// Whether a partition whose first and last rows have these IDs may have any.
    fn may_be_among(&self, [first, last]: [u64; 2]) -> bool {
        match *self {
            Self::AddedFrom(id) => id <= last,
            Self::ClosedSince { next_row_id, .. } => first < next_row_id,
            _ => true,
        }
    }

    /// Its rows in `partition`, in no order. It may stop once it has over `most`.
    fn find(&self, partition: &Partition, most: usize) -> Result<Vec<u32>> {
        let from = |first: usize, only_current: bool| {
            let only_current = only_current && partition.layout().periods.system.is_some();
            let rows = first as u32..partition.rows() as u32;
            let rows = rows.filter(|&row| !only_current || partition.is_current(row));
            rows.take(most.saturating_add(1)).collect()
        };
        Ok(match self {
            Self::All { only_current } => from(0, *only_current),
            Self::AddedFrom(id) => from(partition.stored().before(*id), true),
            Self::ClosedSince { next_row_id, time } => closed_after(
                partition,
                partition.stored().before(*next_row_id) as u32,
                *time,
                most,
            )?,
            Self::Within(region) => partition.rows_in(region)?,
            Self::WithKeys(index, keys, per_key) => index.find(partition, keys, *per_key, most)?,
        })
    }
}

/// Those of the first `known` rows whose system period ended after `time`, with an empty period or not.
/// It may stop once it has over `most`.
fn closed_after(partition: &Partition, known: u32, time: Tick, most: usize) -> Result<Vec<u32>> {
    let system = partition.layout().system_period()?;
    let recent = partition.index.closed_after(time).filter(|&row| row < known);
    let mut rows: Vec<_> = recent.take(most.saturating_add(1)).collect();
    if rows.len() > most {
        return Ok(rows);
    }
    // Earlier closes have become stored ends, where a merge has come between.
    let stored: UInt32Array = match partition.stored_last_end() > time {
        true => partition.stored_closed_rows().into(),
        false => partition.timeless().to_vec().into(),
    };
    let columns = partition.stored().batch.columns();
    let periods = system.read_valid(|at| Ok(take(&columns[at], &stored, None)?))?;
    let ended = stored.values().iter().zip(periods).filter(|(_, it)| time < it.to && it.to != OPEN);
    rows.extend(ended.map(|(&row, _)| row).filter(|&row| row < known));
    Ok(rows)
}

impl Snapshot {
    /// Whether a sample puts the selected rows over `most`, or so near it that they may be. A search
    /// that finds that out can cost as much as a scan.
    fn sample_exceeds(&self, selection: &Selection, most: usize) -> Result<bool> {
        /// The sample would have so many of `most` rows, give or take a tenth.
        const HITS: usize = 100;
        /// A denser sample costs too much beside the search.
        const LEAST_STRIDE: usize = 32;
        let stride = most / HITS;
        match selection {
            Selection::WithKeys(index, keys, RowsPerKey::All)
                if self.is_resident() && stride >= LEAST_STRIDE && most < self.rows() =>
            {
                Ok(index.estimate(self.partitions(), keys, stride)? > most - most / 4)
            }
            _ => Ok(false),
        }
    }

    /// The selected rows of each partition. `None`, and soon, if they are over `most` or seem to be.
    async fn find_selected(
        &self,
        selection: Selection,
        most: usize,
    ) -> Result<Option<Vec<SelectedRows>>> {
        self.check_is_here()?;
        if self.sample_exceeds(&selection, most)? {
            return Ok(None);
        }
        if let Selection::WithKeys(index, ..) = &selection {
            index.begin_search(self.rows());
        }
        let ids = self.partition_stats().map(|it| it.ids).enumerate();
        let places = ids.filter(|(_, ids)| selection.may_be_among(*ids));
        let places = places.map(|(place, _)| (place, place)).collect();
        let (request, count) = (selection.request(self), AtomicUsize::new(0));
        let find = move |partition: &Partition, place: usize| {
            let Some(room) = most.checked_sub(count.load(Relaxed)) else { return Ok(None) };
            let rows = selection.find(partition, room)?;
            let fits = count.fetch_add(rows.len(), Relaxed) + rows.len() <= most;
            Ok(fits.then_some(SelectedRows { place, rows }))
        };
        self.map_partitions(places, request, find).await
    }

    /// How many rows are selected, unless they are over `most`.
    pub async fn count_selected(&self, selection: Selection, most: usize) -> Result<Option<usize>> {
        let found = self.find_selected(selection, most).await?;
        Ok(found.map(|found| found.iter().map(|it| it.rows.len()).sum()))
    }

    /// These `columns` of the selected rows, in order of ID. `None`, and soon, if they are over `most`,
    /// or if they are found by key and come near it.
    pub async fn select(
        &self,
        selection: Selection,
        columns: &Projection,
        most: usize,
    ) -> Result<Option<Vec<RecordBatch>>> {
        let Some(found) = self.find_selected(selection, most).await? else { return Ok(None) };
        let found = found.into_iter().filter(|it| !it.rows.is_empty());
        let request = FetchRequest { columns: columns.columns().to_vec(), ..Default::default() };
        let columns = columns.clone();
        let take = move |partition: &Partition, mut rows: Vec<u32>| {
            rows.sort_unstable();
            partition.take(&columns, &rows.into()).map(Some)
        };
        self.map_partitions(found.map(|it| (it.place, it.rows)).collect(), request, take).await
    }

    /// Does `work` on all cores for the partition at each place, with what is listed beside that. It
    /// stops at the first `None`.
    async fn map_partitions<T: Send + 'static, R: Send + 'static>(
        &self,
        tasks: Vec<(usize, T)>,
        request: FetchRequest,
        work: impl Fn(&Partition, T) -> Result<Option<R>> + Send + Sync + 'static,
    ) -> Result<Option<Vec<R>>> {
        let (places, given): (Vec<_>, Vec<_>) = tasks.into_iter().unzip();
        // Only a few partitions on demand are held at a time.
        let at_once = if self.is_on_demand() { 1 } else { places.len().max(1) };
        let mut chunks = self.fetch(places, request, 2).try_chunks(at_once);
        let (mut given, work, mut results) = (given.into_iter(), Arc::new(work), Vec::new());
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.map_err(|error| error.1)?.into_iter().zip(&mut given);
            let chunk: Vec<_> = chunk.filter_map(|(it, given)| Some((it?, given))).collect();
            let work = Arc::clone(&work);
            let done: Option<Vec<_>> = blocking(move || {
                chunk.into_par_iter().map(|(partition, given)| work(&partition, given)).collect()
            })
            .await?;
            let Some(done) = done else { return Ok(None) };
            results.extend(done);
        }
        Ok(Some(results))
    }
}

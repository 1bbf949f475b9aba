//! Gets a partition's time index: from the cache, from its saved form, or by building it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::{DataFusionError, Result};
use datafusion_bitemporal_index::{Bisw, Endpoint, OPEN, Region};
use futures::FutureExt;
use object_store::ObjectStoreExt;

use super::partition::{Closes, LoadedIndex, SavedState};
use super::profile::{PeriodProfile, PeriodSample};
use super::saved_index::SavedIndex;
use super::{FilePartition, IndexFile};
use crate::index_build::time_index;
use crate::partition::is_small;
use crate::period_stats::PeriodStats;
use crate::tasks::lock;
use crate::{Layout, Rows, blocking};

/// Indexes `rows`, which are about to be stored, and saves that where `file` says for each period.
/// A few rows are indexed sooner than a file is read, so they get none. Failing is no error.
pub async fn save_indexes(layouts: &[Arc<Layout>], rows: &Rows, file: impl Fn(usize) -> IndexFile) {
    for (period, layout) in layouts.iter().enumerate().filter(|(_, it)| !is_small(rows.len(), it)) {
        let saved = async {
            let (profile, index) = build(layout, rows).await?;
            save(file(period), layout, rows, profile, index).await
        };
        saved.await.unwrap_or_else(note_unsaved);
    }
}

fn note_unsaved(error: DataFusionError) {
    log::info!("an index is not saved: {}", error.strip_backtrace());
}

async fn build(layout: &Arc<Layout>, rows: &Rows) -> Result<(PeriodProfile, Bisw)> {
    let (layout, rows) = (Arc::clone(layout), rows.clone());
    blocking(move || {
        let (stats, index) = time_index(&layout, &rows)?;
        Ok((PeriodProfile::of(PeriodStats { extent: *index.extent(), ..stats }), index))
    })
    .await
}

async fn save(
    file: IndexFile,
    layout: &Arc<Layout>,
    rows: &Rows,
    profile: PeriodProfile,
    index: Bisw,
) -> Result<()> {
    let (target, layout, rows) = (file.clone(), Arc::clone(layout), rows.clone());
    target.put(blocking(move || file.encode(&layout, &rows, &profile, &index)).await?).await
}

impl FilePartition {
    /// The saved index, if there is a sound one. It is looked for once.
    pub(super) async fn saved(&self, period: usize) -> Option<Arc<SavedIndex>> {
        let parts = &self.parts.periods[period];
        match lock(&parts.saved).clone() {
            SavedState::Found(saved) => return Some(saved),
            SavedState::Missing => return None,
            SavedState::Unknown => {}
        }
        let saved = self.reader.index_file(period)?.open().await.map(Arc::new);
        if let Some(saved) = &saved {
            parts.profile.get_or_init(|| saved.profile.clone());
            parts.sample.get_or_init(|| saved.sample.clone());
        }
        *lock(&parts.saved) = saved.clone().map_or(SavedState::Missing, SavedState::Found);
        saved
    }

    /// An index with every bucket that meets `region`, if the cache or a saved index has those, and
    /// whether any had to be read.
    pub(super) async fn known_index(
        &self,
        period: usize,
        region: &Region,
        closes: &Closes,
    ) -> Option<(Bisw, bool)> {
        let parts = &self.parts.periods[period];
        let mut loaded = match self
            .cache
            .get(&parts.index)
            .filter(|it| it.through <= closes.latest())
        {
            Some(cached) => cached,
            None => {
                let saved = self.saved(period).await?;
                let none = vec![false; saved.extents.len()].into();
                LoadedIndex { through: None, index: Bisw::empty(), part_of: Some((saved, none)) }
            }
        };
        let mut has_read = false;
        if let Some((saved, is_loaded)) = &mut loaded.part_of {
            let may_meet = |mut extent: Region| {
                if let Some(ends) = closes.ends.filter(|_| extent[Endpoint::SystemTo].max == OPEN) {
                    extent[Endpoint::SystemTo] = extent[Endpoint::SystemTo].hull(ends);
                }
                extent.meets(region)
            };
            let is_wanted = |&place: &usize| !is_loaded[place] && may_meet(saved.extents[place]);
            let wanted: Vec<_> = (0..is_loaded.len()).filter(is_wanted).collect();
            has_read = !wanted.is_empty();
            if has_read {
                let Some(index) = saved.add_buckets(&loaded.index, &wanted).await else {
                    *lock(&parts.saved) = SavedState::Missing;
                    parts.was_scanned.store(false, Relaxed);
                    return None;
                };
                wanted.into_iter().for_each(|place| Arc::make_mut(is_loaded)[place] = true);
                loaded.index = index;
            }
        }
        let is_new = has_read || loaded.through != closes.latest();
        Some((if is_new { self.keep(period, loaded, closes) } else { loaded.index }, has_read))
    }

    /// Closes rows in `loaded`, and caches it.
    fn keep(&self, period: usize, mut loaded: LoadedIndex, closes: &Closes) -> Bisw {
        if !closes.rows.is_empty() {
            let mut ends = vec![OPEN; self.metadata.rows];
            closes.rows.iter().for_each(|close| ends[close.row as usize] = close.end);
            let end_of = |row: u32| Some(ends[row as usize]).filter(|&end| end != OPEN);
            loaded.index = loaded.index.with_ends(end_of, self.layouts[period].tuning);
        }
        let index = loaded.index.clone();
        loaded.through = closes.latest();
        self.cache.put(&self.parts.periods[period].index, loaded, index.heap_bytes());
        index
    }

    /// Builds the index of `rows`, which are as they were written.
    pub(super) async fn build_index(
        &self,
        period: usize,
        rows: &Rows,
        closes: &Closes,
    ) -> Result<Bisw> {
        let (layout, parts) = (&self.layouts[period], &self.parts.periods[period]);
        let (profile, index) = build(layout, rows).await?;
        parts.profile.get_or_init(|| profile);
        let _ = parts.sample.set(PeriodSample::of(layout, rows)?);
        Ok(self.keep(period, LoadedIndex { through: None, index, part_of: None }, closes))
    }

    /// Has the index built and saved later, if there is a place for it.
    pub(super) fn save_later(self: &Arc<Self>, period: usize) {
        let Some(file) = self.reader.index_file(period) else { return };
        let partition = Arc::clone(self);
        let save =
            async move { partition.save_now(period, file).await.unwrap_or_else(note_unsaved) };
        self.cache.saver.add(save.boxed());
    }

    async fn save_now(&self, period: usize, file: IndexFile) -> Result<()> {
        let (layout, parts) = (&self.layouts[period], &self.parts.periods[period]);
        let fetching = self.parts.fetching.lock().await;
        let rows = self.columns(layout.period_columns().chain(layout.ordered_keys())).await?.rows;
        let whole =
            self.cache.get(&parts.index).filter(|it| it.through.is_none() && it.part_of.is_none());
        let index = match whole {
            Some(whole) => whole.index,
            None => self.build_index(period, &rows, &Closes::default()).await?,
        };
        drop(fetching);
        let profile = parts.profile.get().cloned().unwrap_or_else(PeriodProfile::unknown);
        save(file.clone(), layout, &rows, profile, index).await?;
        *lock(&parts.saved) = SavedState::Unknown;
        // `DELETE HISTORY` may have swept the folder meanwhile.
        if self.reader.is_removed().await {
            file.store.delete(&file.path).await?;
        }
        Ok(())
    }
}

//! Gives a file's rows the system ends that later commits have set.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion_bitemporal_index::{Bounds, RowClose};

use super::FilePartition;
use super::partition::{Closes, SystemEnds};
use super::profile::PeriodProfile;
use crate::{PeriodColumns, RowEnd, own_bytes};

impl Closes {
    pub fn applied_to(&self, profile: &PeriodProfile) -> PeriodProfile {
        profile.with_closes(&self.rows, self.ends.unwrap_or(Bounds::EMPTY))
    }
}

impl FilePartition {
    pub(super) async fn closes(&self) -> Result<Closes> {
        let version = self.reader.ends_version();
        let known = self.cache.get(&self.parts.closes).filter(|it| it.version == version);
        if version.is_none() || known.is_some() {
            return Ok(known.unwrap_or_default());
        }
        let (ends, mut closes) =
            (self.reader.ends().await?, Closes { version, ..Closes::default() });
        if !ends.is_empty() {
            let ids = self.columns([]).await?.rows;
            let close =
                |end: &RowEnd| Some(RowClose { row: ids.find(end.row_id)? as u32, end: end.time });
            closes.rows = ends.iter().filter_map(close).collect();
            closes.ends = Some(closes.rows.iter().map(|it| it.end).collect())
                .filter(|_| !closes.rows.is_empty());
        }
        self.cache.put(&self.parts.closes, closes.clone(), size_of_val(&*closes.rows));
        Ok(closes)
    }

    /// The end column of `system`, from the `written` one.
    pub(super) fn system_ends(
        &self,
        system: &PeriodColumns,
        written: &ArrayRef,
        closes: &Closes,
    ) -> Result<SystemEnds> {
        let through = closes.latest();
        if let Some(known) =
            self.cache.get(&self.parts.system_ends).filter(|it| it.through == through)
        {
            return Ok(known);
        }
        let values = system.with_ends_at(
            Arc::clone(written),
            closes.rows.iter().map(|it| (it.row as usize, it.end)),
        )?;
        let (ticks, open_from) = (system.types[1].ticks(&values)?, system.open_from());
        let mut current =
            BooleanBuffer::collect_bool(ticks.len(), |row| ticks.values()[row] >= open_from);
        if let Some(nulls) = ticks.nulls() {
            current = &current | &!nulls.inner();
        }
        let ends = SystemEnds { through, values: through.map(|_| values), current };
        let bytes = ends.values.as_ref().map_or(0, own_bytes) + ticks.len() / 8;
        self.cache.put(&self.parts.system_ends, ends.clone(), bytes);
        Ok(ends)
    }
}

//! Builds the time index of a partition's rows.

use arrow::array::UInt32Array;
use arrow::compute::take;
use datafusion::common::Result;
use datafusion_bitemporal_index::{Bisw, BiswBuilder, OPEN};

use crate::period_stats::PeriodStats;
use crate::{Layout, Rows};

/// Builds the time index of `rows`. The statistics have no extent, since the index has that.
pub(crate) fn time_index(layout: &Layout, rows: &Rows) -> Result<(PeriodStats, Bisw)> {
    let places = BiswBuilder::sample_places(rows.len(), layout.tuning);
    let places = UInt32Array::from_iter_values(places.map(|at| at as u32));
    let sample = layout.read_valid(|column| Ok(take(rows.batch.column(column), &places, None)?))?;
    let sample = (0..places.len()).map(|row| sample.of(row)).filter(|periods| {
        !periods.system.is_empty()
            && !periods.application.is_empty()
            && (layout.history || periods.system.to == OPEN)
    });
    let (mut builder, mut all_stats) = (BiswBuilder::new(sample, layout.tuning), Vec::new());
    for first in (0..rows.len()).step_by(BiswBuilder::BLOCK_ROWS) {
        let batch = rows.batch.slice(first, BiswBuilder::BLOCK_ROWS.min(rows.len() - first));
        let periods = layout.read(&batch, rows.id(first))?;
        let stats = PeriodStats::of(layout, &batch, &periods);
        let mut indexed: Vec<_> = match layout.history {
            true => (0..batch.num_rows() as u32).collect(),
            false => stats.current.set_indices_u32().collect(),
        };
        if !stats.timeless.is_empty() {
            indexed.retain(|row| stats.timeless.binary_search(row).is_err());
        }
        indexed.iter_mut().for_each(|row| *row += first as u32);
        builder.add(&indexed, |row| periods.of(row as usize - first));
        all_stats.push(stats);
    }
    Ok((PeriodStats::joined(&all_stats), Bisw::built(builder)))
}

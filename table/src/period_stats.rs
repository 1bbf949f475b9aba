//! Statistics from one pass over some rows' periods. A merge adds these up, and so needs no pass.

use std::sync::Arc;

use arrow::array::{Array, BooleanBufferBuilder, RecordBatch};
use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion_bitemporal_index::{Axis, OPEN, PerAxis, Region};

use crate::layout::Periods;
use crate::{AxisMinMax, Layout, Rows};

pub(crate) struct PeriodStats {
    /// The rows whose system end is open.
    pub current: BooleanBuffer,
    /// The rows with an empty period, in order.
    pub timeless: Arc<[u32]>,
    pub has_sentinels: PerAxis<bool>,
    /// The bounds of the finite times of the rows with no empty period.
    pub times: PerAxis<AxisMinMax>,
    /// A region that holds the rows with no empty period.
    pub extent: Region,
}

impl PeriodStats {
    pub fn read(layout: &Layout, rows: &Rows) -> Result<Self> {
        let periods = layout.read(&rows.batch, rows.id(0))?;
        Ok(Self { extent: periods.extent(), ..Self::of(layout, &rows.batch, &periods) })
    }

    /// The statistics of `batch`, whose periods are `periods`. The extent is left wide, since
    /// building an index finds it.
    pub fn of(layout: &Layout, batch: &RecordBatch, periods: &Periods) -> Self {
        let (rows, timeless) = (batch.num_rows(), periods.empty_rows());
        let on = |axis: Axis| periods.0[axis].as_ref().zip(layout.periods[axis].as_ref());
        let times = PerAxis::from_fn(|axis| {
            on(axis).map_or(AxisMinMax::EMPTY, |(periods, columns)| {
                AxisMinMax::of(periods, &timeless, columns.time.edges().min)
            })
        });
        let has_sentinels = PerAxis::from_fn(|axis| {
            on(axis).is_some_and(|(periods, columns)| {
                let open = periods.iter().filter(|period| period.to == OPEN).count();
                open != batch.column(columns.columns[1]).logical_null_count()
            })
        });
        let current = match &periods.0.system {
            Some(system) => BooleanBuffer::collect_bool(rows, |row| system[row].to == OPEN),
            None => BooleanBuffer::new_set(rows),
        };
        Self { current, timeless: timeless.into(), has_sentinels, times, extent: Region::ALL }
    }

    /// The statistics of the rows of all `parts`, one after another.
    pub fn joined(parts: &[Self]) -> Self {
        let (mut current, mut timeless) = (BooleanBufferBuilder::new(0), Vec::new());
        for part in parts {
            timeless.extend(part.timeless.iter().map(|row| row + current.len() as u32));
            current.append_buffer(&part.current);
        }
        Self {
            current: current.finish(),
            timeless: timeless.into(),
            has_sentinels: PerAxis::from_fn(|axis| parts.iter().any(|it| it.has_sentinels[axis])),
            times: PerAxis::from_fn(|axis| {
                parts.iter().fold(AxisMinMax::EMPTY, |all, part| all.merge(part.times[axis]))
            }),
            extent: parts.iter().fold(Region::EMPTY, |all, part| all.hull(&part.extent)),
        }
    }
}

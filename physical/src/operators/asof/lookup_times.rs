//! Turns the times of an as-of join's left rows into ticks of its right input.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion_bitemporal_index::{Axis, OPEN, Period, Tick};
use datafusion_bitemporal_table::{Length, TimeType, Zone, evaluate};

/// What a left row with a NULL time looks at.
const NOTHING: Period = Period { from: 0, to: 0 };

/// Where the left rows look on one axis.
#[derive(Clone, Debug)]
pub struct LookupAxis {
    /// The axis.
    pub axis: Axis,
    /// Each row's time.
    pub time: LookupTime,
    /// How far before that it looks, in [`TimeConversion::finer`] ticks. `None` is no limit.
    pub lookback: Option<Length>,
    /// How the time becomes a tick.
    pub conversion: TimeConversion,
}

/// The time of each left row.
#[derive(Clone, Debug)]
pub enum LookupTime {
    /// One tick of the right input for all, or NULL.
    Constant(Option<Tick>),
    /// An expression over the row.
    Each(Arc<dyn PhysicalExpr>),
}

/// From the left input's type to the right's. The right keeps its own, since a finer one could
/// overflow on its far dates.
#[derive(Clone, Debug)]
pub struct TimeConversion {
    left: TimeType,
    right: TimeType,
    /// The zone in which days begin.
    zone: Zone,
    keeps_ticks: bool,
    is_left_finer: bool,
}

impl TimeConversion {
    /// `None` if one type is an integer and the other is not.
    pub fn new(left: TimeType, right: TimeType) -> Option<Self> {
        let is_left_finer = !left.finer(&right)?.same_ticks(&right);
        let is_naive = matches!(left.data_type(), DataType::Timestamp(_, None));
        let keeps_ticks = left.same_ticks(&right) && (!is_naive || right.zone().is_default());
        let takes_left_zone = right.zone().is_default() && right.ticks_per_day() == Some(1);
        let zone = if takes_left_zone { left.zone() } else { right.zone() }.clone();
        Some(Self { left, right, zone, keeps_ticks, is_left_finer })
    }

    /// For times that are the right input's ticks already.
    pub fn none(right: TimeType) -> Self {
        let (left, zone) = (right.clone(), right.zone().clone());
        Self { left, right, zone, keeps_ticks: true, is_left_finer: false }
    }

    /// The type in which a lookback is measured.
    pub fn finer(&self) -> &TimeType {
        if self.is_left_finer { &self.left } else { &self.right }
    }

    /// The right input's tick that holds `time`, or else the nearest.
    fn tick(&self, time: Tick) -> Tick {
        let tick = match self.keeps_ticks {
            true => Some(time),
            false => self.right.convert(time, &self.left, &self.zone),
        };
        tick.unwrap_or(if time > 0 { OPEN } else { Tick::MIN }).min(OPEN - 1)
    }

    /// The right input's first tick that is no more than `lookback` before `time`, which is in `tick`.
    fn earliest(&self, time: Tick, tick: Tick, lookback: Length) -> Tick {
        let finer = self.finer();
        let back = |from| finer.subtract(from, lookback, finer.zone());
        let earliest = match self.is_left_finer {
            _ if finer.is_number() => Tick::try_from(i128::from(tick) - lookback.ticks).ok(),
            true => back(time).map(|earliest| self.tick(earliest - 1) + 1),
            false => back(tick.min(finer.edges().max)),
        };
        earliest.unwrap_or(Tick::MIN)
    }
}

impl LookupAxis {
    /// The ticks that each row of `batch` looks at. The last of them is its time.
    pub(super) fn periods(&self, batch: &RecordBatch) -> Result<Vec<Period>> {
        let period = |time: Option<Tick>| {
            let Some(time) = time else { return NOTHING };
            let tick = self.conversion.tick(time);
            let earliest = |lookback| self.conversion.earliest(time, tick, lookback);
            Period { from: self.lookback.map_or(Tick::MIN, earliest), to: tick + 1 }
        };
        Ok(match &self.time {
            LookupTime::Constant(time) => vec![period(*time); batch.num_rows()],
            LookupTime::Each(expr) => {
                let times = self.conversion.left.ticks(&evaluate(expr.as_ref(), batch)?)?;
                times.iter().map(period).collect()
            }
        })
    }
}

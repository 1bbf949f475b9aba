//! What a pass over a partition's periods finds, kept for later queries.

use std::sync::Arc;

use arrow::array::UInt32Array;
use arrow::compute::take;
use datafusion::common::Result;
use datafusion_bitemporal_index::{
    Axis, Bounds, ByteReader, Endpoint, FixedWidth, PerAxis, Period, Region, RowClose, Tick,
    write_list,
};

use crate::period_stats::PeriodStats;
use crate::{AxisMinMax, Layout, Rows};

/// The statistics of a file's periods, as they were written.
#[derive(Clone, Debug)]
pub(crate) struct PeriodProfile {
    pub extent: Region,
    pub times: PerAxis<AxisMinMax>,
    pub has_sentinels: PerAxis<bool>,
    pub timeless: Arc<[u32]>,
}

impl PeriodProfile {
    pub fn of(PeriodStats { extent, times, has_sentinels, timeless, .. }: PeriodStats) -> Self {
        Self { extent, times, has_sentinels, timeless }
    }

    /// What holds of any rows.
    pub fn unknown() -> Self {
        Self {
            extent: Region::ALL,
            times: PerAxis::from_fn(|_| AxisMinMax::EMPTY),
            has_sentinels: PerAxis::from_fn(|_| true),
            timeless: Arc::default(),
        }
    }

    /// The profile once the rows in `closes` are closed. Their ends lie within `ends`.
    pub fn with_closes(&self, closes: &[RowClose], ends: Bounds) -> Self {
        let mut profile = self.clone();
        profile.extent[Endpoint::SystemTo] = self.extent[Endpoint::SystemTo].hull(ends);
        // Every close is later than every start, so only the last can move the bounds.
        let counts = |it: &&RowClose| self.timeless.binary_search(&it.row).is_err();
        let last = match self.timeless.is_empty() {
            true => Some(ends.max).filter(|_| !closes.is_empty()),
            false => closes.iter().filter(counts).map(|it| it.end).max(),
        };
        last.inspect(|&end| profile.times.system.add_end(end, 1));
        profile
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        self.extent.write(out);
        for axis in Axis::BOTH {
            let AxisMinMax { last_end, last_end_rows, others } = self.times[axis];
            last_end.write(out);
            (last_end_rows as u64).write(out);
            others.write(out);
            out.push(self.has_sentinels[axis].into());
        }
        write_list(&self.timeless, out);
    }

    pub fn read(input: &mut ByteReader) -> Option<Self> {
        let mut profile = Self { extent: input.word()?, ..Self::unknown() };
        for axis in Axis::BOTH {
            profile.times[axis] = AxisMinMax {
                last_end: input.word()?,
                last_end_rows: input.count()?,
                others: input.word()?,
            };
            profile.has_sentinels[axis] = input.word::<u8>()? != 0;
        }
        Some(Self { timeless: input.list()?, ..profile })
    }
}

/// The periods of a few rows from all over a partition, each as its four times.
#[derive(Clone, Debug)]
pub(super) struct PeriodSample(pub Arc<[[Tick; 4]]>);

impl PeriodSample {
    const ROWS: usize = 256;

    pub fn of(layout: &Layout, rows: &Rows) -> Result<Self> {
        let (all, count) = (rows.len() as u64, rows.len().min(Self::ROWS) as u64);
        // A plain stride could meet the same version of every key.
        let place = |at: u64| at * all / count + at.wrapping_mul(0x9e37_79b9) % (all / count);
        let places = UInt32Array::from_iter_values((0..count).map(|at| place(at) as u32));
        let periods =
            layout.read_valid(|column| Ok(take(rows.batch.column(column), &places, None)?))?;
        let times = (0..places.len()).map(|row| periods.of(row));
        Ok(Self(
            times
                .map(|it| [it.system.from, it.system.to, it.application.from, it.application.to])
                .collect(),
        ))
    }

    /// About how many of the partition's `rows` are in `region`.
    pub fn estimate(&self, region: &Region, rows: usize) -> usize {
        let is_in = |&&[from, to, since, until]: &&[Tick; 4]| {
            region.holds(&PerAxis {
                system: Period { from, to },
                application: Period { from: since, to: until },
            })
        };
        self.0.iter().filter(is_in).count() * rows / self.0.len().max(1)
    }
}

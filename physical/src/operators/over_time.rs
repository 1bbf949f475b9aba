//! Aggregates at every instant.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array, make_comparator};
use arrow::buffer::{BooleanBuffer, ScalarBuffer};
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, UInt32Type};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::{Period, Tick};
use datafusion_bitemporal_table::{
    BatchCounter, Length, PeriodColumns, Projection, TimeType, evaluate_all,
};

use super::segments::TimeSegments;
use super::{Grouper, KeyPartition, period_column};
use crate::aggregate::{Accumulators, Aggregation, RowSpans, SegmentResults, Split};
use crate::{Operation, OperatorInput, PreparedRows};

/// Gives a row for each group and longest period over which its results stay the same.
#[derive(Clone, Debug)]
pub struct AggregateOverTime {
    /// What to compute. Its groups are the input's keys.
    pub aggregation: Arc<Aggregation>,
    /// How far back each instant looks.
    pub range: Length,
    /// The type of the periods.
    pub time: TimeType,
    /// The type in which the result gives them.
    pub output_time: TimeType,
    /// The wanted columns, chosen from the results, the start and the end.
    pub output: Projection,
}

impl AggregateOverTime {
    /// `rows` with each period lasting as long as an instant looks back to it.
    pub(super) fn with_range(&self, mut rows: KeyPartition) -> KeyPartition {
        if self.range.signum() > 0 {
            rows.periods[0]
                .iter_mut()
                .for_each(|it| it.to = self.time.seen_until(it.to, self.range));
        }
        rows
    }

    /// The two stages: the operation for each machine's rows, and the one that combines their
    /// results, with how it reads them. `None` if an aggregate needs every row.
    pub(crate) fn split(&self) -> Result<Option<(Self, Self, OperatorInput)>> {
        if self.aggregation.needs_every_row() {
            return Ok(None);
        }
        let Split { partial, combined } = self.aggregation.split()?;
        // In their own type, far-off times would come back as open ends.
        let ticks = TimeType::ticks_alone();
        let (mut output, count) = (partial.values.clone(), partial.results.len());
        for (place, name) in (count..).zip(["part start", "part end"]) {
            output.push(place, Field::new(name, DataType::Int64, true));
        }
        let period = PeriodColumns {
            columns: [count, count + 1],
            types: [ticks.clone(), ticks.clone()],
            time: ticks.clone(),
            inclusive_end: false,
        };
        let side = OperatorInput {
            times: vec![period],
            columns: combined.input.clone(),
            keys: combined.groups.clone(),
        };
        Ok(Some((
            Self { aggregation: Arc::new(partial), output_time: ticks, output, ..self.clone() },
            Self { aggregation: Arc::new(combined), range: Length::default(), ..self.clone() },
            side,
        )))
    }
}

/// Whether each value but the first differs from the one before. NULLs are equal.
fn changes(values: &ArrayRef) -> Result<BooleanBuffer> {
    let (earlier, later) = (values.slice(0, values.len() - 1), values.slice(1, values.len() - 1));
    if let Ok(differs) = distinct(&earlier, &later) {
        return Ok(differs.into_parts().0);
    }
    let compare = make_comparator(&earlier, &later, Default::default())?;
    Ok(BooleanBuffer::collect_bool(later.len(), |at| compare(at, at).is_ne()))
}

/// The longest stretches of segments over which a group's results stay the same.
pub(super) struct Runs {
    /// For each segment that has rows.
    results: Vec<ArrayRef>,
    /// Which segments those are.
    filled: ScalarBuffer<u32>,
    /// Where each run begins among them, and where the last ends.
    firsts: UInt32Array,
    /// Each segment's first instant.
    starts: Vec<Tick>,
}

impl Runs {
    /// The runs of `totals`, which has one row at least.
    pub fn new(
        plan: &Aggregation,
        totals: Accumulators,
        TimeSegments { starts, groups, .. }: TimeSegments,
        grouper: Grouper,
        memory: &MemoryReservation,
    ) -> Result<Self> {
        let SegmentResults { rows, values } = totals.finish()?;
        // An expression over aggregates could fail in an empty segment.
        let filled: Vec<u32> =
            rows.into_iter().zip(0..).filter(|&(rows, _)| rows > 0).map(|(_, at)| at).collect();
        let (filled, keys) = (UInt32Array::from(filled), grouper.into_keys()?);
        let values = plan.values.batch(filled.len(), |column| {
            Ok(match keys.get(column) {
                Some(key) => {
                    take(key, &filled.unary::<_, UInt32Type>(|at| groups[at as usize]), None)?
                }
                None => take(&values[column - keys.len()], &filled, None)?,
            })
        })?;
        let results = evaluate_all(&plan.results, &values)?;
        memory.try_grow(BatchCounter::default().add_arrays(&results))?;

        let filled = filled.values().clone();
        let mut differs =
            BooleanBuffer::collect_bool(filled.len() - 1, |at| filled[at] + 1 != filled[at + 1]);
        for result in &results[keys.len()..] {
            differs = &differs | &changes(result)?;
        }
        let cuts = differs.set_indices_u32().map(|at| at + 1);
        let firsts =
            [0].into_iter().chain(cuts).chain([filled.len() as u32]).collect::<Vec<_>>().into();
        Ok(Self { results, filled, firsts, starts })
    }

    pub fn len(&self) -> usize {
        self.firsts.len() - 1
    }

    pub fn result(&self, column: usize, runs: Range<usize>) -> Result<ArrayRef> {
        Ok(take(&self.results[column], &self.firsts.slice(runs.start, runs.len()), None)?)
    }

    pub fn periods(&self, runs: Range<usize>) -> impl Iterator<Item = Period> {
        self.firsts.values()[runs.start..=runs.end].windows(2).map(|run| Period {
            from: self.starts[self.filled[run[0] as usize] as usize],
            to: self.starts[self.filled[run[1] as usize - 1] as usize + 1],
        })
    }
}

impl Operation for AggregateOverTime {
    fn prepare(
        self: Arc<Self>,
        mut units: Vec<KeyPartition>,
        memory: &MemoryReservation,
    ) -> Result<Vec<PreparedRows>> {
        let (unit, plan) = (self.with_range(units.swap_remove(0)), &self.aggregation);
        let mut grouper = Grouper::new(&unit)?;
        let numbers = grouper.number(&unit)?;
        let mut segments = TimeSegments::new(&unit.periods[0], &numbers, grouper.groups());
        let mut totals = Accumulators::new(plan, segments.starts.len(), memory)?;
        totals.add(&RowSpans::Each(std::mem::take(&mut segments.spans)), &unit.batch)?;
        drop(unit);
        let runs = Runs::new(plan, totals, segments, grouper, memory)?;
        Ok(vec![PreparedRows::new(runs.len(), move |rows| {
            self.output.batch(rows.len(), |column| match column.checked_sub(runs.results.len()) {
                None => runs.result(column, rows.clone()),
                Some(side) => period_column(&self.output_time, side, runs.periods(rows.clone())),
            })
        })])
    }
}

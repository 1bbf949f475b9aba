//! Divides an aggregation between the machines that hold the rows and the one that combines them.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Int64Type, Schema};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::{Projection, evaluate_all, sorted_places};

use super::accumulators::Accumulators;
use super::{AggregateCall, Aggregation};
use crate::aggregate::RowSpans;
use crate::group_numbers::GroupNumbers;

/// An aggregation in two stages.
pub(crate) struct Split {
    /// The first stage, over each machine's rows. It gives the groups, and then the partial results.
    pub partial: Aggregation,
    /// The second stage, over the results of the first.
    pub combined: Aggregation,
}

pub(crate) fn columns_of(schema: &Schema, places: Range<usize>) -> Vec<Arc<dyn PhysicalExpr>> {
    places.map(|place| Arc::new(Column::new(schema.field(place).name(), place)) as _).collect()
}

impl Aggregation {
    /// Divides the aggregation into a partial stage and a combining one.
    ///
    /// A call that has no partial result, such as a `DISTINCT` one, has the columns that it reads
    /// added to the groups instead. Its second stage then sees each different value.
    pub(crate) fn split(&self) -> Result<Split> {
        let (input, groups) = (self.input.schema(), self.groups.len());
        let whole = self.calls.iter().filter(|call| call.partial_type().is_none());
        let read: Vec<_> =
            whole.flat_map(AggregateCall::columns).collect::<BTreeSet<_>>().into_iter().collect();
        let key_types = self.group_schema.fields().iter().map(|field| field.data_type());
        let key_types = key_types.chain(read.iter().map(|&at| input.field(at).data_type()));
        let types = key_types.cloned().chain(self.calls.iter().filter_map(|it| it.partial_type()));
        let fields = types.enumerate().map(|(at, it)| Field::new(format!("part {at}"), it, true));
        let (parts, keys) = (Schema::new(fields.collect::<Vec<_>>()), groups + read.len());
        let all = Projection::new(&parts, (0..parts.fields().len()).collect())?;

        let (mut partial_calls, mut combined_calls) = (Vec::new(), Vec::new());
        for call in &self.calls {
            combined_calls.push(if call.partial_type().is_some() {
                let place = keys + partial_calls.len();
                partial_calls.push(call.partial());
                call.combining(columns_of(&parts, place..place + 1))
            } else {
                call.moved_to(|column| groups + read.partition_point(|&other| other < column))?
            });
        }
        let further = read.iter().flat_map(|&at| columns_of(input, at..at + 1));
        let partial = Self {
            input: self.input.clone(),
            groups: self.groups.iter().cloned().chain(further).collect(),
            group_schema: Arc::new(parts.project(&(0..keys).collect::<Vec<_>>())?),
            calls: partial_calls,
            values: all.clone(),
            results: columns_of(&parts, 0..parts.fields().len()),
            keeps_empty_steps: false,
        };
        let groups = columns_of(&parts, 0..groups);
        Ok(Split {
            partial,
            combined: Self { input: all, groups, calls: combined_calls, ..self.clone() },
        })
    }

    /// Aggregates the `rows` of each step apart. All those of the steps in `wanted` are there, and
    /// no others. Gives the step of each result, in order, and the results, at the steps that
    /// pass `is_kept`.
    pub(crate) fn by_step(
        self: &Arc<Self>,
        steps: &Int64Array,
        rows: &RecordBatch,
        wanted: Range<u64>,
        is_kept: impl Fn(i64) -> bool,
        memory: &MemoryReservation,
    ) -> Result<(Int64Array, Vec<ArrayRef>)> {
        let (mut segments, first) = (Vec::new(), wanted.start as i64);
        let mut keys: Vec<ArrayRef> = vec![Arc::new(steps.clone())];
        if self.groups.is_empty() && self.keeps_empty_steps {
            segments.extend(steps.values().iter().map(|step| (step - first) as usize));
            keys[0] = Arc::new(Int64Array::from_iter_values(first..wanted.end as i64));
        } else if steps.is_empty() {
            return Ok((steps.clone(), Vec::new()));
        } else {
            let step = Arc::new(Field::new("step", DataType::Int64, false));
            let fields: Vec<_> =
                [&step].into_iter().chain(self.group_schema.fields()).cloned().collect();
            let mut numbers = GroupNumbers::new(Arc::new(Schema::new(fields)))?;
            keys.extend(evaluate_all(&self.groups, rows)?);
            numbers.number(&keys, &mut segments)?;
            keys = numbers.into_keys()?;
        }
        let spans = segments.iter().map(|&at| Span { enter: at as u32, exit: at as u32 + 1 });
        let mut totals = Accumulators::new(self, keys[0].len(), memory)?;
        totals.add(&RowSpans::Each(spans.collect()), rows)?;
        keys.extend(totals.finish()?.values);

        let steps = keys[0].as_primitive::<Int64Type>().values();
        let order = match steps.is_sorted() {
            true => UInt32Array::from_iter_values(0..keys[0].len() as u32),
            false => sorted_places(&keys[0])?,
        };
        let kept = order.values().iter().copied().filter(|&at| is_kept(steps[at as usize]));
        let order = UInt32Array::from_iter_values(kept);
        let values = self.values.batch(order.len(), |at| Ok(take(&keys[at + 1], &order, None)?))?;
        let steps = take(&keys[0], &order, None)?.as_primitive::<Int64Type>().clone();
        Ok((steps, evaluate_all(&self.results, &values)?))
    }
}

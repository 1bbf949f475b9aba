//! Any other aggregate: DataFusion's accumulator, started afresh whenever the rows change, unless a
//! tree of its states will do.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array, new_empty_array};
use arrow::compute::{SortColumn, lexsort_to_indices, take, take_arrays};
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;

use super::buffered::{BufferedBatch, BufferedRows};
use super::state_tree::by_state_tree;
use super::{Kernel, same_kind};
use crate::aggregate::RowSpans;
use crate::by_step::ByStep;

/// The kernel that runs DataFusion's accumulator. Its inputs are the function's arguments, its `ORDER
/// BY` expressions, and the row ID.
struct Recompute {
    function: Arc<AggregateFunctionExpr>,
    merges_states: bool,
    kept: BufferedRows,
}

pub(crate) fn recompute(
    function: Arc<AggregateFunctionExpr>,
    merges_states: bool,
) -> Box<dyn Kernel> {
    Box::new(Recompute { function, merges_states, kept: BufferedRows::default() })
}

/// Puts the rows in the order in which the function is to see them, and drops the row ID.
fn in_order(function: &AggregateFunctionExpr, rows: BufferedBatch) -> Result<BufferedBatch> {
    let options = function.order_bys().iter().map(|order| Some(order.options)).chain([None]);
    let keys = rows.inputs[function.expressions().len()..].iter().zip(options);
    let keys: Vec<_> =
        keys.map(|(values, options)| SortColumn { values: Arc::clone(values), options }).collect();
    let order = lexsort_to_indices(&keys, None)?;
    Ok(BufferedBatch {
        spans: order.values().iter().map(|&row| rows.spans[row as usize]).collect(),
        inputs: take_arrays(&rows.inputs[..rows.inputs.len() - 1], &order, None)?,
    })
}

impl Kernel for Recompute {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        self.kept.add(row_spans, inputs);
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.kept.merge(same_kind::<Self>(other)?.kept);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let Self { function, merges_states, kept } = *self;
        if counts.is_empty() {
            return Ok(new_empty_array(function.field().data_type()));
        }
        let rows = kept.concat()?;
        // An accumulator need not have a state. An error of any other kind is met again below.
        if let Some(BufferedBatch { spans, inputs }) = rows.as_ref().filter(|_| merges_states)
            && let Ok(values) =
                by_state_tree(&function, spans, &inputs[..inputs.len() - 1], counts.len())
        {
            return Ok(values);
        }
        let rows = rows.map(|rows| in_order(&function, rows)).transpose()?;
        let BufferedBatch { spans, inputs } =
            rows.unwrap_or(BufferedBatch { spans: Vec::new(), inputs: Vec::new() });
        let entering =
            ByStep::new(counts.len() as u32, || spans.iter().map(|span| span.enter).zip(0_u32..));

        let mut values = vec![function.create_accumulator()?.evaluate()?];
        let mut picks: Vec<u32> = Vec::with_capacity(counts.len());
        let mut inside: Vec<u32> = Vec::new();
        for (segment, &count) in (0..).zip(counts) {
            let entered = entering.at(segment);
            if !entered.is_empty() || count as usize != inside.len() {
                inside.retain(|&row| spans[row as usize].exit > segment);
                inside.extend(entered);
                inside.sort();
                if !inside.is_empty() {
                    let mut accumulator = function.create_accumulator()?;
                    accumulator.update_batch(&take_arrays(
                        &inputs,
                        &UInt32Array::from(inside.clone()),
                        None,
                    )?)?;
                    values.push(accumulator.evaluate()?);
                }
            }
            picks.push(if inside.is_empty() { 0 } else { values.len() as u32 - 1 });
        }
        Ok(take(&ScalarValue::iter_to_array(values)?, &UInt32Array::from(picks), None)?)
    }

    fn bytes(&self) -> usize {
        self.kept.bytes()
    }
}

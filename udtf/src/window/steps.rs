//! Skips the steps that a `WHERE` clause rules out.

use std::ops::Range;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::Expr;
use datafusion_bitemporal_index::{Bounds, Path, Tick, first_where};
use datafusion_bitemporal_physical::MetadataColumn;
use datafusion_bitemporal_table::{Layout, TimeType};

use crate::{Comparison, ImpliedBounds};

/// Those of `tests` that read only the metadata columns of `result`, but for the comparisons of
/// `step` that [`wanted_steps`] takes care of.
pub(crate) fn step_tests(result: &Schema, tests: &[Expr]) -> Vec<Expr> {
    let place = |column: &Column| result.index_of(&column.name).ok();
    let is_of_step = |test: &&Expr| {
        test.column_refs()
            .into_iter()
            .all(|it| place(it).is_some_and(|at| at < MetadataColumn::ALL.len()))
    };
    let is_range = |test: &Expr| {
        Comparison::of(test).and_then(|it| it.subject.try_as_col()).and_then(place) == Some(0)
    };
    tests.iter().filter(is_of_step).filter(|test| !is_range(test)).cloned().collect()
}

/// The stretch of `path` outside which one of `tests` is false. They are over the whole result.
pub(crate) fn wanted_steps(
    path: &Path,
    layout: &Layout,
    result: &Schema,
    tests: &[Expr],
) -> Result<Range<u64>> {
    let mut steps = 0..path.steps;
    let step_type = TimeType::new(&DataType::Int64)?;
    for (column, field) in MetadataColumn::ALL.into_iter().zip(result.fields()) {
        let time = match column {
            MetadataColumn::Step => step_type.as_ref(),
            MetadataColumn::Start(axis) | MetadataColumn::End(axis) => {
                layout.periods[axis].as_ref().map(|period| &period.time)
            }
        };
        let value = |step: u64| match column {
            MetadataColumn::Step => Tick::try_from(step).ok(),
            MetadataColumn::Start(axis) => Some(path.window(axis, step)?.start),
            MetadataColumn::End(axis) => Some(path.window(axis, step)?.end),
        };
        let Some(time) = time else { continue };
        let implied = tests.iter().map(|test| ImpliedBounds::by(test, field.name(), time).ticks);
        let bounds = implied.fold(Bounds::ALL, Bounds::intersect);
        if bounds == Bounds::ALL || steps.is_empty() || value(steps.start).is_none() {
            continue;
        }
        let is_below = |step| value(step) < Some(bounds.min);
        let is_above = |step| value(step) > Some(bounds.max);
        steps = if value(steps.start) <= value(steps.end - 1) {
            first_where(steps.clone(), |step| !is_below(step))..first_where(steps, is_above)
        } else {
            first_where(steps.clone(), |step| !is_above(step))..first_where(steps, is_below)
        };
    }
    Ok(steps.start..steps.end.max(steps.start))
}

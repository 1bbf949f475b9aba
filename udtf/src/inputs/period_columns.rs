//! Finds the period of an input that is not a bitemporal table.

use arrow::datatypes::Schema;
use datafusion::common::{Result, plan_datafusion_err};
use datafusion_bitemporal_table::{PeriodColumns, TimeType};

/// An operator puts its own period last, with underscores added if its input had one.
pub(crate) fn operator_period(schema: &Schema, prefix: &str) -> Option<[usize; 2]> {
    let last = |edge: &str| {
        let name = format!("{prefix}period_{edge}");
        schema.fields().iter().rposition(|field| field.name().trim_end_matches('_') == name)
    };
    Some([last("start")?, last("end")?])
}

/// One column named twice is an instant, which lasts a tick.
pub(crate) fn period_in(schema: &Schema, columns: [usize; 2]) -> Result<PeriodColumns> {
    let [from, to] = columns.map(|column| schema.field(column));
    let start = TimeType::new(from.data_type())?;
    // A list of values with no finite end gives that column no type.
    let end = if to.data_type().is_null() { start.clone() } else { TimeType::new(to.data_type())? };
    let types = start.zip(end);
    let found = types.and_then(|(start, end)| Some((start.finer(&end)?, [start, end])));
    let (time, types) = found.ok_or_else(|| {
        plan_datafusion_err!(
            "a period needs two columns of integers, or of dates or timestamps, but \"{}\" holds {} and \"{}\" {}: cast them",
            from.name(),
            from.data_type(),
            to.name(),
            to.data_type()
        )
    })?;
    Ok(PeriodColumns { columns, types, time, inclusive_end: columns[0] == columns[1] })
}

/// Adds the columns of `periods` to those that are `kept`, and moves the periods to their places there.
pub(crate) fn keep_periods<'a>(
    kept: &mut Vec<usize>,
    periods: impl IntoIterator<Item = &'a mut PeriodColumns>,
) {
    for column in periods.into_iter().flat_map(|period| &mut period.columns) {
        kept.extend(Some(*column).filter(|column| !kept.contains(column)));
        *column = kept.iter().position(|other| other == column).unwrap_or_default();
    }
}

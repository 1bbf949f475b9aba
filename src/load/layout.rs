//! Checks a table's options against its columns.

use std::collections::HashSet;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion_bitemporal_index::{Axis, PerAxis, Tuning};
use datafusion_bitemporal_physical::{Layout, Partition, PeriodColumns, TimeType};

use super::{PeriodOption, TableOptions};

const DEFAULT_PARTITION_ROWS: usize = 1 << 20;
/// A small partition still gets this many buckets, so that the index has some to skip.
const MIN_BUCKETS: usize = 8;

pub(super) fn partition_rows(options: &TableOptions) -> Result<usize> {
    match options.partition_rows.unwrap_or(DEFAULT_PARTITION_ROWS) {
        rows @ 1..=Partition::MAX_ROWS => Ok(rows),
        rows => {
            plan_err!("partition_rows must be from 1 to {}, but it is {rows}", Partition::MAX_ROWS)
        }
    }
}

pub(super) fn layout(schema: SchemaRef, options: &TableOptions) -> Result<Layout> {
    let mut names = HashSet::new();
    if let Some(repeated) = schema.fields().iter().find(|field| !names.insert(field.name())) {
        return plan_err!("two columns are named \"{}\": rename one", repeated.name());
    }
    let periods = PerAxis::try_from_fn(|axis| {
        options.periods[axis]
            .as_ref()
            .map(|period| period_columns(&schema, axis, period))
            .transpose()
    })?;
    if periods.system.is_none() && periods.application.is_none() {
        return plan_err!(
            "a bitemporal table needs system_time, application_time or both, as in \
             OPTIONS ('bitemporal.system_time' 'sys_from,sys_to')"
        );
    }
    let defaults = Tuning::default();
    let tuning = Tuning {
        bucket_rows: defaults.bucket_rows.min(partition_rows(options)?.div_ceil(MIN_BUCKETS)),
        checkpoint_interval: options.checkpoint_interval.unwrap_or(defaults.checkpoint_interval),
    };
    if tuning.checkpoint_interval == 0 {
        return plan_err!("checkpoint_interval must be 1 or more, but it is 0");
    }
    let key =
        options.key.iter().map(|name| find_column(&schema, "key", name)).collect::<Result<_>>()?;
    let history = options.history || periods.system.is_none();
    Ok(Layout { stored: schema, periods, key, zone: None, history, tuning })
}

fn period_columns(schema: &Schema, axis: Axis, period: &PeriodOption) -> Result<PeriodColumns> {
    let option = format!("{}_time", axis.name());
    let columns =
        [find_column(schema, &option, &period.from)?, find_column(schema, &option, &period.to)?];
    let [from, to] = columns.map(|column| schema.field(column));
    if columns[0] == columns[1] {
        return plan_err!(
            "{option} names \"{}\" as both start and end: give two columns",
            from.name()
        );
    }
    let time_type = |field: &arrow::datatypes::Field| {
        TimeType::new(field.data_type())?.ok_or_else(|| {
            plan_datafusion_err!(
                "{option} column \"{}\" holds {}, but must hold integers, dates or timestamps: cast it, or give its type in a column list",
                field.name(),
                field.data_type()
            )
        })
    };
    let types = [time_type(from)?, time_type(to)?];
    let time = types[0].finer(&types[1]).ok_or_else(|| {
        plan_datafusion_err!(
            "{option} starts in \"{}\" ({}) and ends in \"{}\" ({}): make both integers, or both dates or timestamps",
            from.name(),
            from.data_type(),
            to.name(),
            to.data_type()
        )
    })?;
    Ok(PeriodColumns { columns, types, time, inclusive_end: false })
}

fn find_column(schema: &Schema, option: &str, name: &str) -> Result<usize> {
    schema.index_of(name).map_err(|_| {
        let names: Vec<_> =
            schema.fields().iter().map(|field| format!("\"{}\"", field.name())).collect();
        plan_datafusion_err!(
            "{option} names the column \"{name}\", but the columns are {}",
            names.join(", ")
        )
    })
}

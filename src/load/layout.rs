//! Checks a table's options against its columns.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion_bitemporal_index::{Axis, PerAxis, Tick, Tuning};
use datafusion_bitemporal_table::{
    DATE_FORMAT_HINT, FIRST_PERIOD, Layout, Partition, PeriodColumns, TimeType, Unique,
};
use datafusion_bitemporal_udtf::constant;

use super::names::find_column;
use super::options::NamedPeriod;
use super::{TableOptions, UniqueOption};

const DEFAULT_PARTITION_ROWS: usize = 1 << 20;
/// With no system time, a write copies each partition whose rows it changes.
const COPY_ON_WRITE_PARTITION_ROWS: usize = 1 << 16;
/// A small partition still gets this many buckets, so that the index has some to skip.
const MIN_BUCKETS: usize = 8;

pub(crate) fn partition_rows(options: &TableOptions) -> Result<usize> {
    let default =
        if options.copy_on_write { COPY_ON_WRITE_PARTITION_ROWS } else { DEFAULT_PARTITION_ROWS };
    match options.partition_rows.unwrap_or(default) {
        rows @ 1..=Partition::MAX_ROWS => Ok(rows),
        rows => {
            plan_err!("partition_rows must be from 1 to {}, but it is {rows}", Partition::MAX_ROWS)
        }
    }
}

/// Checks what can be checked before any file is read.
pub(super) fn check_periods(options: &TableOptions) -> Result<()> {
    if options.all_periods().next().is_none() {
        return plan_err!(
            "a bitemporal table needs system_time, application_time or both, as in \
             OPTIONS ('bitemporal.system_time' 'sys_from,sys_to')"
        );
    }
    check_period_names(options)?;
    match options.further.iter().find(|(_, period)| period.names().contains(&None)) {
        Some((name, _)) => plan_err!("period.{name} needs both its columns, as in 'from,to'"),
        None => Ok(()),
    }
}

/// Checks the periods' names, since arguments and clauses choose a period by its name or by a word
/// for its axis.
fn check_period_names(options: &TableOptions) -> Result<()> {
    let first = options.periods.application.as_ref().map(|_| options.first_period_name());
    let mut names = HashSet::new();
    for name in first.into_iter().chain(options.further.keys().map(String::as_str)) {
        let lower = name.to_lowercase();
        if ["system", "system_time", "both"].contains(&lower.as_str())
            || lower == FIRST_PERIOD && !names.is_empty()
        {
            return plan_err!(
                "a period cannot be named {name}, which stands for an axis: rename it"
            );
        }
        if !names.insert(lower) {
            return plan_err!("two periods are named {name}, in some letter case: rename one");
        }
    }
    Ok(())
}

/// A layout for each application period, or one if there is none. Every period has both its columns by now.
pub(super) fn layouts(schema: &SchemaRef, options: &TableOptions) -> Result<Vec<Arc<Layout>>> {
    let mut names = HashSet::new();
    if let Some(repeated) = schema.fields().iter().find(|field| !names.insert(field.name())) {
        return plan_err!("two columns are named \"{}\": rename one", repeated.name());
    }
    let defaults = Tuning::default();
    let tuning = Tuning {
        bucket_rows: defaults.bucket_rows.min(partition_rows(options)?.div_ceil(MIN_BUCKETS)),
        checkpoint_interval: options.checkpoint_interval.unwrap_or(defaults.checkpoint_interval),
    };
    if tuning.checkpoint_interval == 0 {
        return plan_err!("checkpoint_interval must be 1 or more, but it is 0");
    }
    let mut key: Vec<_> =
        options.key.iter().map(|name| find_column(schema, "key", name)).collect::<Result<_>>()?;

    let (mut system, mut applications) = (None, Vec::new());
    for period in options.all_periods() {
        let columns = Some(period_columns(schema, &period, options)?);
        match period.axis {
            Axis::System => system = columns,
            Axis::Application => applications.push((
                period
                    .option
                    .strip_prefix("period.")
                    .unwrap_or(options.first_period_name())
                    .to_owned(),
                columns,
            )),
        }
    }
    let all =
        || system.iter().chain(applications.iter().filter_map(|(_, columns)| columns.as_ref()));
    if let Some(value) = open_end(options)?
        .filter(|value| all().all(|period| with_open_end(&period.types[1], value).is_none()))
    {
        let has_integers = all().any(|period| period.time.is_number());
        let hint = if has_integers { format!(". {DATE_FORMAT_HINT}") } else { String::new() };
        return plan_err!(
            "open_end is '{value}', which no end column can hold: give a value of their type{hint}"
        );
    }
    let unique = options.unique.iter().map(|unique| unique_key(schema, unique, &applications));
    let mut unique = unique.collect::<Result<Vec<_>>>()?;
    let system_columns = system.iter().flat_map(|period| period.columns);
    if let Some(column) =
        system_columns.into_iter().find(|it| unique.iter().any(|key| key.columns.contains(it)))
    {
        return plan_err!(
            "a key holds among the current rows, so it needs no system time: leave \"{}\" out of it",
            schema.field(column).name()
        );
    }
    let partition_rows = partition_rows(options)?;
    if applications.is_empty() {
        applications.push((String::new(), None));
    }
    let layouts = applications.into_iter().map(|(period_name, application)| Layout {
        stored: Arc::clone(schema),
        history: !options.current_only || system.is_none(),
        periods: PerAxis { system: system.clone(), application },
        period_name,
        key: std::mem::take(&mut key),
        unique: std::mem::take(&mut unique),
        tuning,
        partition_rows,
    });
    Ok(layouts.map(Arc::new).collect())
}

fn unique_key(
    schema: &Schema,
    unique: &UniqueOption,
    periods: &[(String, Option<PeriodColumns>)],
) -> Result<Unique> {
    if unique.columns.is_empty() {
        return plan_err!("WITHOUT OVERLAPS needs a key: name the columns that identify an entity");
    }
    let columns = unique.columns.iter().map(|name| find_column(schema, "the key", name));
    let period = unique.period.as_ref().map(|name| {
        let found = periods.iter().find(|(known, _)| known.to_lowercase() == name.to_lowercase());
        found.and_then(|(_, columns)| columns.clone()).ok_or_else(|| {
            plan_datafusion_err!(
                "WITHOUT OVERLAPS names the period {name}, which the table lacks: declare it, as in PERIOD FOR {name} (a, b)"
            )
        })
    });
    Ok(Unique { columns: columns.collect::<Result<_>>()?, period: period.transpose()? })
}

fn open_end(options: &TableOptions) -> Result<Option<ScalarValue>> {
    let time = options.open_end.as_ref().filter(|_| options.open_word().is_none());
    time.map(|time| constant("open_end", time, &options.zone()?.unwrap_or_default())).transpose()
}

fn with_open_end(time: &TimeType, value: &ScalarValue) -> Option<TimeType> {
    let tick = time.tick_of("open_end", value, time.zone()).ok()?;
    // An early sentinel has become NULL by now, and every real end is past it.
    Some(if is_early_sentinel(tick) { time.clone() } else { time.clone().with_open_end(tick) })
}

/// The type `time` of the end column `name`, with what the options say of ends.
pub(super) fn as_end(time: TimeType, name: &str, options: &TableOptions) -> Result<TimeType> {
    let time = open_end(options)?.and_then(|value| with_open_end(&time, &value)).unwrap_or(time);
    Ok(if options.day_ends.iter().any(|end| end == name) { time.naming_days() } else { time })
}

pub(super) fn time_type(
    schema: &Schema,
    option: &str,
    column: usize,
    options: &TableOptions,
) -> Result<TimeType> {
    let field = schema.field(column);
    let time = TimeType::new(field.data_type())?.ok_or_else(|| {
        plan_datafusion_err!(
            "{option} column \"{}\" holds {}, but must hold integers, dates or timestamps: cast it, give its type in a column list, or give its pattern as 'bitemporal.date_format'",
            field.name(),
            field.data_type()
        )
    })?;
    Ok(time.with_zone(options.zone()?))
}

/// Finds a period's columns. A period with one column reads as an empty one at that time.
pub(super) fn period_columns(
    schema: &Schema,
    period: &NamedPeriod,
    options: &TableOptions,
) -> Result<PeriodColumns> {
    let (option, [from, to]) = (&period.option, period.columns.names());
    let is_whole = from.is_some() && to.is_some();
    let [from, to] = [from.or(to), to.or(from)]
        .map(|name| find_column(schema, option, name.unwrap_or_default()));
    let columns = [from?, to?];
    let [from, to] = columns.map(|column| schema.field(column));
    if is_whole && columns[0] == columns[1] {
        return plan_err!(
            "{option} names \"{}\" as both start and end: give two columns",
            from.name()
        );
    }
    let types = [
        time_type(schema, option, columns[0], options)?,
        time_type(schema, option, columns[1], options)?,
    ];
    let time = types[0].finer(&types[1]).ok_or_else(|| {
        plan_datafusion_err!(
            "{option} starts in \"{}\" ({}) and ends in \"{}\" ({}): make both integers, or both dates or timestamps",
            from.name(),
            from.data_type(),
            to.name(),
            to.data_type()
        )
    })?;
    let [start, end] = types;
    let types = [start, as_end(end, to.name(), options)?];
    let inclusive_end = is_whole && options.is_inclusive(period.axis);
    Ok(PeriodColumns { columns, types, time: time.with_zone(options.zone()?), inclusive_end })
}

/// Whether an `open_end` lies before the times that it ends, as 0 and -1 do.
pub(super) fn is_early_sentinel(tick: Tick) -> bool {
    tick <= 0
}

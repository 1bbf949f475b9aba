//! Works out the ends and starts that a history leaves out.

mod change_log;
mod next_start;
mod operation;
mod patches;
mod rows;
mod versions;

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::take_arrays;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, plan_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::{Axis, OPEN, PerAxis, Period, Tick};
use datafusion_bitemporal_table::{BatchCounter, Length, PeriodColumns, TimeType, free_name};
use datafusion_bitemporal_udtf::constant;

use self::change_log::ChangeLog;
use self::next_start::DerivedRow;
pub(super) use self::operation::{EventKind, operations, warn_of_feed};
use self::rows::HistoryRows;
use super::layout::period_columns;
use super::names::find_column;
use super::{PeriodOption, TableOptions, Versions, reserve};

/// The sort keys, periods and pieces that a row may need while its ends are derived.
const WORKING_BYTES_PER_ROW: usize = 96;

/// How an application period's missing column is found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Application {
    EndByLength(Length),
    StartByLength(Length),
    UntilNextStart,
}

pub(super) struct Derivation {
    /// The table's columns, with those that are derived.
    pub schema: SchemaRef,
    /// The options, with both columns named for each period.
    pub options: TableOptions,
    /// The periods as they were given. One with a single column has it on both sides.
    given: PerAxis<Option<PeriodColumns>>,
    key: Vec<usize>,
    versions: Option<Versions>,
    log: Option<ChangeLog>,
    application: Option<Application>,
}

impl Derivation {
    /// `None` if every period has both its columns.
    pub fn new(schema: &SchemaRef, options: &TableOptions) -> Result<Option<Self>> {
        let mut given = PerAxis::<Option<PeriodColumns>>::default();
        for period in options.all_periods().filter(|period| !period.option.starts_with("period.")) {
            given[period.axis] = Some(period_columns(schema, &period, options)?);
        }
        let versions = match (&options.periods.system, options.versions) {
            (Some(PeriodOption::From(_)), versions) => Some(versions.unwrap_or(Versions::Changes)),
            (Some(PeriodOption::To(_)), _) => {
                return plan_err!("system_time needs its start column: give 'from' or 'from,to'");
            }
            (_, Some(_)) => {
                return plan_err!(
                    "versions is for a system_time with a start alone: leave it out, or name only that column"
                );
            }
            (_, None) => None,
        };
        let application = application_rule(options, given.application.as_ref())?;
        let key = options.key.iter().map(|name| find_column(schema, "key", name));
        let key = key.collect::<Result<Vec<_>>>()?;
        let starts = given.system.iter().chain(&given.application).map(|it| it.columns[0]);
        let log = ChangeLog::new(schema, options, &starts.chain(key.clone()).collect::<Vec<_>>())?;
        if versions.is_none() && application.is_none() {
            return Ok(None);
        }

        let (mut fields, mut options): (Vec<Field>, _) =
            (schema.fields().iter().map(|field| field.as_ref().clone()).collect(), options.clone());
        if let (Some(system), Some(Application::UntilNextStart)) = (&given.system, application) {
            // A row that is split gets times from either column, at any time of day.
            options.day_ends.retain(|end| end != schema.field(system.columns[1]).name());
            for column in system.columns {
                fields[column] = fields[column]
                    .clone()
                    .with_data_type(system.time.data_type().clone())
                    .with_nullable(true);
            }
        }
        for axis in Axis::BOTH {
            let (Some(period), Some(option)) = (&given[axis], &mut options.periods[axis]) else {
                continue;
            };
            let name = schema.field(period.columns[0]).name().clone();
            let derived = |suffix: &str| {
                free_name(&format!("{name}_{suffix}"), |name| {
                    fields.iter().any(|field| field.name() == name)
                })
            };
            let (from, to, added) = match option {
                PeriodOption::Both { .. } => continue,
                PeriodOption::From(_) => (name.clone(), derived("end"), derived("end")),
                PeriodOption::To(_) => (derived("start"), name.clone(), derived("start")),
            };
            fields.push(Field::new(added, period.time.data_type().clone(), true));
            *option = PeriodOption::Both { from, to };
        }
        log.iter().flat_map(|log| &log.patched).for_each(|&it| fields[it].set_nullable(true));
        let schema = Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()));
        Ok(Some(Self { schema, options, given, key, versions, log, application }))
    }

    /// The column that says what each event does, if the rows are a change log with one.
    pub fn operation_column(&self) -> Option<usize> {
        self.log.as_ref()?.operation_column()
    }

    /// `memory` counts `batches`, and afterwards the result.
    pub fn apply(
        &self,
        batches: Vec<RecordBatch>,
        memory: &MemoryReservation,
    ) -> Result<Vec<RecordBatch>> {
        let mut rows = HistoryRows::new(batches, &self.key)?;
        reserve(memory, rows.len() * WORKING_BYTES_PER_ROW)?;
        let starts = |rows: &HistoryRows, period: &PeriodColumns| {
            rows.ticks(period.columns[0], &period.types[0])
        };
        let application = self.given.application.as_ref();
        let mut application_times = application.map(|it| starts(&rows, it)).transpose()?;
        let system = match (&self.given.system, self.versions) {
            (Some(period), Some(versions)) => {
                let (recorded, times) = (starts(&rows, period)?, application_times.as_deref());
                Some(match &self.log {
                    None => versions::periods(&rows, versions, &recorded, times)?,
                    Some(log) => {
                        let periods;
                        let column = application.map(|it| it.columns[0]);
                        (rows, periods) = log.replay(rows, &recorded, column.zip(times))?;
                        application_times = application.map(|it| starts(&rows, it)).transpose()?;
                        periods
                    }
                })
            }
            (Some(period), None) => Some(rows.periods(period)?),
            (None, _) => None,
        };
        let system_of =
            |row: u32| system.as_ref().map_or(Period::ALWAYS, |periods| periods[row as usize]);

        let times = application_times.as_deref().unwrap_or_default();
        let whole = |row: u32| {
            Ok(DerivedRow {
                row,
                system: system_of(row),
                derived: self.by_length(&rows, row, times)?,
            })
        };
        let pieces = match self.application {
            Some(Application::UntilNextStart) => next_start::pieces(&rows, times, system_of)?,
            _ => (0..rows.len() as u32).map(whole).collect::<Result<_>>()?,
        };

        let (mut derived, mut first_row, mut rest) = (Vec::new(), 0, pieces.as_slice());
        for batch in rows.into_batches() {
            let next_row = first_row + batch.num_rows() as u32;
            let (own, later) = rest.split_at(rest.partition_point(|piece| piece.row < next_row));
            derived.push(self.extended(&batch, first_row, own)?);
            (first_row, rest) = (next_row, later);
        }
        memory.free();
        let mut counter = BatchCounter::default();
        reserve(memory, derived.iter().map(|batch| counter.add(batch)).sum())?;
        Ok(derived)
    }

    /// The exclusive end, or the start, that a length gives `row`.
    fn by_length(&self, rows: &HistoryRows, row: u32, times: &[Tick]) -> Result<Tick> {
        let Some(period) = &self.given.application else { return Ok(OPEN) };
        let (time, given) = (&period.time, times[row as usize]);
        let is_inclusive = self.options.is_inclusive(Axis::Application);
        let found = match self.application {
            Some(Application::EndByLength(length)) => time.add(given, length, time.zone()),
            Some(Application::StartByLength(length)) => {
                Some(given).filter(|&end| end < period.types[1].open_from()).and_then(|end| {
                    time.subtract(
                        if is_inclusive { period.types[1].after(end)? } else { end },
                        length,
                        time.zone(),
                    )
                })
            }
            _ => Some(OPEN),
        };
        found.ok_or_else(|| exec_datafusion_err!("application_length cannot be measured from an open or extreme time, in {}: correct it, or leave it out", rows.describe(row)))
    }

    /// A row for each of the `pieces` of `batch`, with the derived columns.
    fn extended(
        &self,
        batch: &RecordBatch,
        first_row: u32,
        pieces: &[DerivedRow],
    ) -> Result<RecordBatch> {
        let mut columns = batch.columns().to_vec();
        if pieces.len() != batch.num_rows() {
            columns = take_arrays(
                &columns,
                &pieces.iter().map(|piece| piece.row - first_row).collect::<UInt32Array>(),
                None,
            )?;
        }
        let column = |time: &TimeType, tick: &dyn Fn(&DerivedRow) -> Tick| -> Result<ArrayRef> {
            time.array(
                pieces
                    .iter()
                    .map(|piece| Some(tick(piece)).filter(|&tick| tick != OPEN))
                    .collect::<Int64Array>(),
            )
        };
        if let Some(system) = &self.given.system {
            let ([from, to], is_split) =
                (system.columns, self.application == Some(Application::UntilNextStart));
            let is_inclusive = self.options.is_inclusive(Axis::System);
            if self.versions.is_some() {
                columns
                    .push(column(&system.time, &|piece| as_stored(piece.system.to, is_inclusive))?);
            } else if is_split {
                // An open end comes back as it was loaded, if the column's type can stay.
                let stored = system.types[1].ticks(batch.column(to))?;
                let stored = stored
                    .iter()
                    .map(|end| {
                        end.filter(|_| system.types[1].data_type() == system.time.data_type())
                    })
                    .collect::<Vec<_>>();
                let end = |piece: &DerivedRow| {
                    if piece.system.to == OPEN {
                        stored[(piece.row - first_row) as usize].unwrap_or(OPEN)
                    } else {
                        as_stored(piece.system.to, is_inclusive)
                    }
                };
                columns[to] = column(&system.time, &end)?;
            }
            if is_split {
                columns[from] = column(&system.time, &|piece| piece.system.from)?;
            }
        }
        if let (Some(period), Some(rule)) = (&self.given.application, self.application) {
            let is_last_tick = self.options.is_inclusive(Axis::Application)
                && !matches!(rule, Application::StartByLength(_));
            columns.push(column(&period.time, &|piece| as_stored(piece.derived, is_last_tick))?);
        }
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}

/// What a column holds for an exclusive `end`.
fn as_stored(end: Tick, is_inclusive: bool) -> Tick {
    end.saturating_sub(Tick::from(is_inclusive && end != OPEN))
}

fn application_rule(
    options: &TableOptions,
    period: Option<&PeriodColumns>,
) -> Result<Option<Application>> {
    const NAME: &str = "application_length";
    let length = options.application_length.as_ref().zip(period).map(
        |(length, PeriodColumns { time, .. })| {
            let length = time.slide_of(NAME, &constant(NAME, length, time.zone())?, time.zone())?;
            if length.signum() > 0 {
                Ok(length)
            } else {
                plan_err!("{NAME} must be more than zero")
            }
        },
    );
    Ok(Some(match (&options.periods.application, length.transpose()?) {
        (Some(PeriodOption::From(_)), Some(length)) => Application::EndByLength(length),
        (Some(PeriodOption::To(_)), Some(length)) => Application::StartByLength(length),
        (Some(PeriodOption::From(_)), None) => Application::UntilNextStart,
        (Some(PeriodOption::To(_)), None) => {
            return plan_err!(
                "application_time has an end alone, so it needs {NAME}, such as '7 days'"
            );
        }
        _ if options.application_length.is_some() => {
            return plan_err!(
                "{NAME} is for an application_time with one column: leave it out, or name only one"
            );
        }
        _ => return Ok(None),
    }))
}

//! Splits rows at the bounds of `FOR PORTION OF`.

use std::sync::Arc;

use arrow::array::{Array, BooleanArray, Int64Array, RecordBatch};
use arrow::compute::filter_record_batch;
use datafusion::common::{Result, exec_err, plan_err};
use datafusion_bitemporal_index::{Axis, OPEN, Period, Tick};
use datafusion_bitemporal_table::{PeriodColumns, Snapshot};
use datafusion_bitemporal_udtf::Constants;

use crate::table::{Clause, Form};

/// Gives rows other starts and ends in one application period.
#[derive(Debug)]
pub(super) struct Splitter {
    pub period: PeriodColumns,
    /// The system period's columns, which only a commit sets.
    system: Vec<usize>,
    /// The SQL that splits, for errors.
    statement: &'static str,
}

/// The rows that it is given overlap it.
#[derive(Debug)]
pub(super) struct Portion {
    splitter: Splitter,
    span: Period,
    /// The end that an inserted row gets, unless that is NULL.
    end: Option<Tick>,
}

impl Portion {
    pub fn new(clause: &Clause, table: &Arc<Snapshot>, constants: Constants) -> Result<Self> {
        if clause.form != Form::Portion || clause.axis() == Axis::System {
            return plan_err!(
                "a write changes the current rows, and history cannot be changed: use FOR PORTION OF with an application period, or no FOR clause"
            );
        }
        let period = clause.columns(table)?;
        let splitter = Splitter::new(period, table, "FOR PORTION OF")?;
        let (span, end_type) = (clause.span(period, constants)?, &period.types[1]);
        let end = match span.to {
            OPEN if table.schema().field(period.columns[1]).is_nullable() => None,
            OPEN => Some(
                end_type
                    .ticks(&end_type.greatest()?)?
                    .value(0)
                    .saturating_add(period.inclusive_end.into()),
            ),
            end => Some(end),
        };
        Ok(Self { splitter, span, end })
    }

    pub fn is_empty(&self) -> bool {
        self.span.is_empty()
    }

    /// Where its period's start and end are in the table.
    pub fn columns(&self) -> [usize; 2] {
        self.splitter.period.columns
    }

    /// `rows`, in which each that has neither a start nor an end has the portion's.
    pub fn fill(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let [starts, ends] = self.columns().map(|column| rows.column(column).logical_nulls());
        let lacks_both =
            |row| [&starts, &ends].iter().all(|it| it.as_ref().is_some_and(|it| it.is_null(row)));
        let times = |time: Option<Tick>| {
            (0..rows.num_rows()).map(|row| time.filter(|_| lacks_both(row))).collect()
        };
        let start = Some(self.span.from).filter(|&from| from != Tick::MIN);
        self.splitter.with_times(rows, &times(start), &times(self.end))
    }

    /// The parts of `rows` before the portion, and those after it.
    pub fn leftovers(&self, rows: &RecordBatch) -> Result<[RecordBatch; 2]> {
        let (periods, Period { from, to }) =
            (self.splitter.period.read(rows, |_| Ok(()))?, self.span);
        let those = |test: &dyn Fn(&Period) -> bool| {
            filter_record_batch(
                rows,
                &BooleanArray::from(periods.iter().map(test).collect::<Vec<_>>()),
            )
        };
        let (before, after) = (those(&|it| it.from < from)?, those(&|it| it.to > to)?);
        let (ends, starts) = (vec![from; before.num_rows()], vec![to; after.num_rows()]);
        Ok([
            self.splitter.with_times(&before, &Int64Array::new_null(ends.len()), &ends.into())?,
            self.splitter.with_times(
                &after,
                &starts.into(),
                &Int64Array::new_null(after.num_rows()),
            )?,
        ])
    }

    /// The parts of `rows` inside the portion.
    pub fn clip(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let (periods, Period { from, to }) =
            (self.splitter.period.read(rows, |_| Ok(()))?, self.span);
        let starts = periods.iter().map(|period| (period.from < from).then_some(from));
        let ends = periods.iter().map(|period| (period.to > to).then_some(to));
        self.splitter.with_times(rows, &starts.collect(), &ends.collect())
    }
}

impl Splitter {
    pub fn new(period: &PeriodColumns, table: &Snapshot, statement: &'static str) -> Result<Self> {
        let [from, to] = period.types.each_ref().map(|it| it.data_type());
        if from != to {
            return plan_err!(
                "{statement} needs a period of one type, but this has {from} and {to}: make a table in which one is cast"
            );
        }
        let system =
            table.layout().periods.system.iter().flat_map(|period| period.columns).collect();
        Ok(Self { period: period.clone(), system, statement })
    }

    /// Where a time is NULL, the stored value stays, be it a sentinel.
    pub fn with_times(
        &self,
        rows: &RecordBatch,
        starts: &Int64Array,
        ends: &Int64Array,
    ) -> Result<RecordBatch> {
        let (mut columns, [from, to]) = (rows.columns().to_vec(), self.period.columns);
        for (column, times) in [(from, starts), (to, ends)] {
            if self.system.contains(&column) && times.null_count() < times.len() {
                return exec_err!(
                    "{} would split a row on \"{}\", which is in the system period too, and only commits \
                     set that: change whole rows, or make a table whose periods have columns of their own",
                    self.statement,
                    rows.schema_ref().field(column).name()
                );
            }
        }
        columns[from] = self.period.with_starts(Arc::clone(&columns[from]), starts)?;
        columns[to] = self.period.with_ends(Arc::clone(&columns[to]), ends)?;
        Ok(RecordBatch::try_new(rows.schema(), columns)?)
    }
}

//! Warns, from a table's first rows, of ends that are not what the options take them for.

use std::ops::Range;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{Result, ScalarValue};
use datafusion_bitemporal_index::{Axis, OPEN, Period, Tick};
use datafusion_bitemporal_table::PeriodColumns;

use super::layout::period_columns;
use super::names::find_column;
use super::{PeriodOption, TableOptions};

const SAMPLE_ROWS: usize = 1 << 14;

/// Each `date_format` with the integers that are likely to be times in it.
const INTEGER_DATES: [(&str, Range<Tick>); 6] = [
    ("%Y%m%d", 19_000_101..22_000_101),
    ("excel", 30_000..55_000),
    ("epoch_s", 500_000_000..4_000_000_000),
    ("epoch_ms", 500_000_000_000..4_000_000_000_000),
    ("epoch_us", 500_000_000_000_000..4_000_000_000_000_000),
    ("epoch_ns", 500_000_000_000_000_000..4_000_000_000_000_000_000),
];

/// The first rows of each period whose ends may be misread.
pub(super) struct EndSample {
    key: Vec<usize>,
    periods: Vec<SampledPeriod>,
    rows: usize,
}

struct SampledPeriod {
    axis: Axis,
    end_name: String,
    is_inclusive: bool,
    /// Reads each end as it is written, as if it were exclusive.
    columns: PeriodColumns,
    /// Each sampled row's period, with a hash of its key.
    rows: Vec<(u64, Period)>,
}

impl EndSample {
    pub fn new(schema: &Schema, options: &TableOptions) -> Result<Self> {
        let mut periods = Vec::new();
        for period in options.all_periods() {
            let columns = period_columns(schema, &period, options)?;
            let is_in_doubt = match (options.inclusive_end[period.axis], period.columns) {
                (None, PeriodOption::Both { .. }) => true,
                (Some(true), PeriodOption::From(_)) => columns.time.is_number(),
                (Some(true), _) => !columns.types[1].names_days(),
                _ => false,
            };
            periods.extend(is_in_doubt.then(|| SampledPeriod {
                axis: period.axis,
                end_name: schema.field(columns.columns[1]).name().clone(),
                is_inclusive: options.is_inclusive(period.axis),
                columns: PeriodColumns { inclusive_end: false, ..columns },
                rows: Vec::new(),
            }));
        }
        // A key that names a derived column is of no help here.
        let key = options.key.iter().filter_map(|name| find_column(schema, "key", name).ok());
        Ok(Self { key: key.collect(), periods, rows: 0 })
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let rows = batch.num_rows().min(SAMPLE_ROWS - self.rows);
        if rows == 0 || self.periods.is_empty() {
            return Ok(());
        }
        let (batch, mut keys) = (batch.slice(0, rows), vec![0; rows]);
        create_hashes(
            self.key.iter().map(|&at| batch.column(at)),
            &RandomState::default(),
            &mut keys,
        )?;
        for sample in &mut self.periods {
            let mut is_valid = vec![true; rows];
            let periods = sample.columns.read(&batch, |invalid| {
                is_valid[invalid.row] = false;
                Ok(())
            })?;
            let valid = (0..rows).filter(|&row| is_valid[row]);
            sample.rows.extend(valid.map(|row| (keys[row], periods[row])));
        }
        self.rows += rows;
        Ok(())
    }

    pub fn warn(&self) {
        for sample in &self.periods {
            let (name, axis) = (&sample.end_name, sample.axis.name());
            if !sample.is_inclusive {
                if sample.looks_inclusive() {
                    log::warn!(
                        "the ends in \"{name}\" look inclusive, since periods start just after others end. If each is the \
                         last day or tick covered, set 'bitemporal.{axis}_end' to 'inclusive', or windows will miss that time. \
                         If not, set it to 'exclusive'"
                    );
                }
            } else if let Some(format) = sample.likely_date_format() {
                log::warn!(
                    "\"{name}\" holds integers, so an inclusive end covers just that number. If they stand for dates, \
                     set 'bitemporal.date_format' to '{format}'"
                );
            } else if sample.ends_at_midnight() {
                log::warn!(
                    "the inclusive ends in \"{name}\" are at midnight, so each covers only the first instant of its day. \
                     To cover the day, cast the column to DATE, or give it that type in a column list"
                );
            }
        }
    }
}

impl SampledPeriod {
    /// Whether a period's end is followed by its key's next start far more often than it meets it.
    fn looks_inclusive(&self) -> bool {
        let last_start = self.rows.iter().map(|(_, period)| period.from).max().unwrap_or(Tick::MIN);
        // A later end can have no successor.
        let closed = || self.rows.iter().filter(|(_, period)| period.to <= last_start);
        let is_empty = |period: &Period| period.from == period.to;
        let starts = sorted(self.rows.iter().map(|(key, period)| (*key, period.from)));
        let lasting = self.rows.iter().filter(|(_, period)| !is_empty(period));
        let lasting_starts = sorted(lasting.map(|(key, period)| (*key, period.from)));

        // An empty period meets its own start, which says nothing.
        let ends = |empty: bool| {
            closed().filter(move |(_, it)| is_empty(it) == empty).map(|(key, it)| (*key, it.to))
        };
        let meeting = common(&sorted(ends(false)), &lasting_starts)
            + ends(true).filter(|end| lasting_starts.binary_search(end).is_ok()).count();

        let time = &self.columns.time;
        let second = time.slide_of("", &ScalarValue::from("1 second"), time.zone());
        let second = second.ok().and_then(|second| Tick::try_from(second.ticks).ok());
        let followed_by = |next: &dyn Fn(Tick) -> Option<Tick>| {
            common(&sorted(closed().filter_map(|(key, it)| Some((*key, next(it.to)?)))), &starts)
        };
        let followed = followed_by(&|end| end.checked_add(1))
            .max(followed_by(&|end| end.checked_add(second? - end.rem_euclid(second?))))
            .max(followed_by(&|end| {
                second.filter(|_| time.is_midnight(end)).and_then(|_| time.start_of_day(end, 1))
            }));

        // Among small integers, one such pair is often chance. So is a slight lead in a busy table.
        let (all, least) = (closed().count(), if time.is_number() { 2 } else { 1 });
        followed >= least && 2 * (all - followed) < all - meeting && 50 * (followed - meeting) > all
    }

    fn likely_date_format(&self) -> Option<&'static str> {
        let fits = |likely: &Range<Tick>| self.rows.iter().all(|(_, it)| likely.contains(&it.from));
        let is_possible = self.columns.time.is_number() && !self.rows.is_empty();
        INTEGER_DATES
            .iter()
            .find(|(_, likely)| is_possible && fits(likely))
            .map(|(format, _)| *format)
    }

    fn ends_at_midnight(&self) -> bool {
        let mut ends = self.rows.iter().map(|(_, it)| it.to).filter(|&end| end != OPEN).peekable();
        matches!(self.columns.types[1].data_type(), DataType::Timestamp(..))
            && ends.peek().is_some()
            && ends.all(|end| self.columns.time.is_midnight(end))
    }
}

fn sorted<T: Ord>(values: impl Iterator<Item = T>) -> Vec<T> {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable();
    values
}

/// How many pairs of equal values two sorted lists give, with each value used once.
fn common<T: Ord>(left: &[T], right: &[T]) -> usize {
    let mut right = right.iter().peekable();
    let has_match = |value: &&T| {
        while right.next_if(|other| other < value).is_some() {}
        right.next_if_eq(value).is_some()
    };
    left.iter().filter(has_match).count()
}

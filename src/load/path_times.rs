//! Finds each file's system time in its name.

use arrow::array::{ArrayRef, Int64Array};
use arrow::datatypes::DataType;
use chrono::Datelike;
use datafusion::common::{Result, internal_datafusion_err, plan_datafusion_err, plan_err};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{DateFormat, TimeType};

use super::source_file::SourceFile;
use super::{PeriodOption, TableOptions};

/// A time is at most this much longer than its pattern.
const MOST_GROWTH: usize = 32;

/// The column that `time_from_path` gives.
pub(super) struct PathTimes {
    pub column: String,
    /// One for each file.
    pub values: ArrayRef,
}

struct PathPattern<'a> {
    text: &'a str,
    format: DateFormat,
    time: TimeType,
}

impl PathPattern<'_> {
    /// The time that `text` begins with, and its length. It never ends inside a number.
    fn time_at_start(&self, text: &str) -> Option<(Tick, usize)> {
        let is_digit = |at: usize| text.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
        let ends = 1..=text.len().min(self.text.len() + MOST_GROWTH);
        ends.filter(|&end| !(is_digit(end - 1) && is_digit(end))).find_map(|end| {
            // A part's number could pass for a time in the first centuries.
            let moment = self.format.read(text.get(..end)?).filter(|it| it.local.year() >= 1000)?;
            Some((self.time.tick_at(moment, self.time.zone())?, end))
        })
    }

    /// The different times in `name`.
    fn times_in(&self, name: &str) -> Vec<Tick> {
        let (mut found, mut next) = (Vec::new(), 0);
        for (start, first) in name.char_indices() {
            let follows_digit = name[..start].ends_with(|it: char| it.is_ascii_digit());
            // A dash before a year is no minus sign.
            let can_start = first.is_alphanumeric() || self.text.starts_with(first);
            if start >= next
                && can_start
                && !(follows_digit && first.is_ascii_digit())
                && let Some((tick, length)) = self.time_at_start(&name[start..])
            {
                found.extend(Some(tick).filter(|it| !found.contains(it)));
                next = start + length;
            }
        }
        found
    }

    /// The time in the file's own name, or else in the folders between it and the `LOCATION`.
    fn time_of(&self, file: &SourceFile) -> Result<Tick> {
        let names = [file.meta.location.filename().unwrap_or_default(), &file.name];
        let found = names.iter().map(|name| self.times_in(name)).find(|it| !it.is_empty());
        let (pattern, name) = (self.text, &file.name);
        match *found.as_deref().unwrap_or_default() {
            [only] => Ok(only),
            [] => plan_err!(
                "time_from_path is '{pattern}', which matches nothing in {name}: correct the pattern, or choose the files with a glob"
            ),
            [first, second, ..] => plan_err!(
                "time_from_path is '{pattern}', which matches both {} and {} in {name}: add the text beside the right one to the pattern",
                self.time.show(first),
                self.time.show(second)
            ),
        }
    }
}

impl PathTimes {
    /// `None` unless `options` ask for them.
    pub fn of(files: &[SourceFile], options: &TableOptions) -> Result<Option<Self>> {
        let Some(text) = &options.time_from_path else { return Ok(None) };
        let Some(PeriodOption::From(column)) = &options.periods.system else {
            return plan_err!(
                "time_from_path needs a name for its column: give one name in system_time"
            );
        };
        let format = DateFormat::new(text).map_err(|_| {
            plan_datafusion_err!(
                "time_from_path is '{text}', but must be a strftime pattern such as '%Y-%m-%d'"
            )
        })?;
        let time = format.data_type(&DataType::Utf8).and_then(|it| TimeType::new(&it).ok()?);
        let time = time.ok_or_else(|| internal_datafusion_err!("a pattern gives no time"))?;
        let pattern = PathPattern { text, format, time };
        let ticks = files.iter().map(|file| pattern.time_of(file)).collect::<Result<Vec<_>>>()?;
        Ok(Some(Self {
            column: column.clone(),
            values: pattern.time.array(Int64Array::from(ticks))?,
        }))
    }
}

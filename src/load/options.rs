//! A table's `bitemporal.*` options.

use std::any::Any;
use std::collections::BTreeMap;

use arrow::datatypes::Fields;
use datafusion::common::config::{ConfigEntry, ConfigExtension, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::logical_expr::{Expr, lit};
use datafusion_bitemporal_index::{Axis, PerAxis};
use datafusion_bitemporal_table::{DateFormat, FIRST_PERIOD, Zone, whole_number};

use super::names::{loosely_equal, split_names};

const KNOWN: &str = "system_time, application_time, period.NAME, key, application_length, versions, operation, \
     sequence, envelope, time_from_path, system_end, application_end, open_end, \
     open_end_value, time_zone, encoding, date_format, decimal_mark, on_invalid, history, checkpoint_interval, partition_rows, \
     load and index_location";

/// What a table's end columns hold where a period is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpenEndValue {
    /// What the rows gave, or NULL where the column cannot hold that, or the end is derived.
    Null,
    /// The greatest time of the column's type, so that a comparison such as `to > now()` is true.
    Max,
}

/// What the rows of a table with a system start but no system end are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Versions {
    /// Each holds until the next with the same key and application start.
    Changes,
    /// Each system time lists the whole table, so a row holds until the next system time.
    Snapshots,
    /// As [`Changes`](Self::Changes), but a NULL stands for the value in the row before.
    Patches,
}

/// The names of a period's columns.
#[derive(Clone, Debug)]
pub(crate) enum PeriodOption {
    Both { from: String, to: String },
    From(String),
    To(String),
}

impl PeriodOption {
    /// The names of the start and end columns.
    pub fn names(&self) -> [Option<&str>; 2] {
        match self {
            Self::Both { from, to } => [Some(from), Some(to)],
            Self::From(from) => [Some(from), None],
            Self::To(to) => [None, Some(to)],
        }
    }
}

/// A period, with its axis and the option that gave it.
pub(super) struct NamedPeriod<'a> {
    pub option: String,
    pub axis: Axis,
    pub columns: &'a PeriodOption,
}

/// The part that a column plays in a period.
#[derive(Clone)]
pub(super) struct PeriodRole {
    pub is_end: bool,
    pub is_inclusive_end: bool,
    /// The period's other column.
    pub partner: Option<String>,
    pub has_calendar_length: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct TableOptions {
    pub periods: PerAxis<Option<PeriodOption>>,
    /// Further application periods, by name.
    pub further: BTreeMap<String, PeriodOption>,
    pub key: Vec<String>,
    pub application_length: Option<Expr>,
    pub versions: Option<Versions>,
    /// The column that says what each event of a change log does.
    pub operation: Option<String>,
    /// The columns that order events with one key and system time.
    pub sequence: Vec<String>,
    /// Whether the rows are Debezium's messages.
    pub is_debezium: bool,
    /// The pattern of the system start in each file's name.
    pub time_from_path: Option<String>,
    /// Whether the ends on each axis are inclusive, where that was said.
    pub inclusive_end: PerAxis<Option<bool>>,
    /// The columns of timestamps in which a text file has inclusive ends that name whole days.
    pub day_ends: Vec<String>,
    pub open_end: Option<Expr>,
    pub open_end_value: Option<OpenEndValue>,
    pub time_zone: Option<String>,
    pub encoding: Option<String>,
    pub date_format: Option<String>,
    /// The column list, which says what type `date_format` gives a column.
    pub declared: Fields,
    pub decimal_comma: Option<bool>,
    pub skip_invalid: bool,
    pub current_only: bool,
    pub checkpoint_interval: Option<usize>,
    pub partition_rows: Option<usize>,
    /// Whether large batches become partitions as they are, sharing their owner's memory.
    pub in_place: bool,
    pub on_demand: bool,
    pub index_location: Option<String>,
    /// The first application period's name, where SQL has given it one.
    pub application_name: Option<String>,
    pub unique: Vec<UniqueOption>,
    pub versioned: bool,
    /// Whether it takes writes with no system time, and so keeps no old versions.
    pub copy_on_write: bool,
    /// When the rows of a versioned table were recorded, if they do not say and it is not now.
    pub commit_time: Option<String>,
}

/// Columns whose values no two current rows share.
#[derive(Clone, Debug)]
pub(crate) struct UniqueOption {
    pub columns: Vec<String>,
    /// The application period in which they may not share them, if not at all times.
    pub period: Option<String>,
}

impl TableOptions {
    pub fn is_writable(&self) -> bool {
        self.versioned || self.copy_on_write
    }

    pub fn first_period_name(&self) -> &str {
        self.application_name.as_deref().unwrap_or(FIRST_PERIOD)
    }

    pub(super) fn is_inclusive(&self, axis: Axis) -> bool {
        self.inclusive_end[axis] == Some(true)
    }

    pub(super) fn has_system_start_alone(&self) -> bool {
        matches!(self.periods.system, Some(PeriodOption::From(_)))
    }

    pub(super) fn has_greatest_ends(&self) -> bool {
        self.open_end_value == Some(OpenEndValue::Max)
    }

    pub(super) fn all_periods(&self) -> impl Iterator<Item = NamedPeriod<'_>> {
        let main = Axis::BOTH.into_iter().filter_map(|axis| {
            Some(NamedPeriod {
                option: format!("{}_time", axis.name()),
                axis,
                columns: self.periods[axis].as_ref()?,
            })
        });
        let further = self.further.iter().map(|(name, columns)| NamedPeriod {
            option: format!("period.{name}"),
            axis: Axis::Application,
            columns,
        });
        main.chain(further)
    }

    /// Every column that an option names.
    pub(super) fn column_names(&self) -> impl Iterator<Item = &str> {
        self.all_periods()
            .flat_map(|period| period.columns.names())
            .flatten()
            .chain(self.key.iter().map(String::as_str))
    }

    pub(super) fn role_of(&self, column: &str) -> Option<PeriodRole> {
        self.all_periods().find_map(|period| {
            let names = period.columns.names();
            let side = names
                .iter()
                .position(|name| name.is_some_and(|name| loosely_equal(name, column)))?;
            let length = self
                .application_length
                .as_ref()
                .filter(|_| period.axis == Axis::Application && names[1 - side].is_none());
            Some(PeriodRole {
                is_end: side == 1,
                is_inclusive_end: side == 1 && self.is_inclusive(period.axis),
                partner: names[1 - side].map(str::to_owned),
                has_calendar_length: length
                    .is_some_and(|length| length.as_literal().and_then(whole_number).is_none()),
            })
        })
    }

    pub(super) fn zone(&self) -> Result<Option<Zone>> {
        self.time_zone.as_deref().map(str::parse).transpose()
    }

    pub(super) fn date_format(&self) -> Result<Option<DateFormat>> {
        self.date_format.as_deref().map(DateFormat::new).transpose()
    }

    /// Rewrites an `open_end` that is in `date_format` as an ordinary time.
    pub fn read_open_end(&mut self) -> Result<()> {
        let value = self.open_end.as_ref().and_then(Expr::as_literal);
        let written = value.filter(|it| !it.data_type().is_temporal()).map(ToString::to_string);
        let moment = self.date_format()?.zip(written).and_then(|(format, text)| format.read(&text));
        if let Some(moment) = moment {
            let offset = moment.offset.and_then(chrono::FixedOffset::east_opt);
            let offset = offset.map(|offset| offset.to_string()).unwrap_or_default();
            self.open_end = Some(lit(format!("{}{offset}", moment.local)));
        }
        Ok(())
    }

    /// `open_end`, if it is no time that others could be past: a word, `-1` or `0000-00-00`.
    pub(super) fn open_word(&self) -> Option<&str> {
        let text = self.open_end.as_ref()?.as_literal()?.try_as_str()??;
        (text.starts_with('-') || !text.contains(|c| matches!(c, '1'..='9'))).then_some(text)
    }
}

impl ConfigExtension for TableOptions {
    const PREFIX: &'static str = "bitemporal";
}

impl ExtensionOptions for TableOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let value = value.trim();
        let wrong =
            |wanted: &str| config_datafusion_err!("{key} must be {wanted}, but it is '{value}'");
        let period = || match split_names(value).iter().map(String::as_str).collect::<Vec<_>>()[..]
        {
            [] | [""] | ["", ""] | [_, _, _, ..] => {
                Err(wrong("one or two column names, such as 'valid_from,valid_to'"))
            }
            [from] | [from, ""] => Ok(PeriodOption::From(from.to_owned())),
            ["", to] => Ok(PeriodOption::To(to.to_owned())),
            [from, to] => Ok(PeriodOption::Both { from: from.to_owned(), to: to.to_owned() }),
        };
        let count = || value.parse().map(Some).map_err(|_| wrong("a positive integer"));
        let is_second =
            |words: [&str; 2]| match words.iter().position(|word| value.eq_ignore_ascii_case(word))
            {
                Some(place) => Ok(place == 1),
                None => Err(wrong(&format!("'{}' or '{}'", words[0], words[1]))),
            };
        let is_inclusive = || is_second(["exclusive", "inclusive"]).map(Some);
        match key.strip_prefix("bitemporal.").unwrap_or(key) {
            "system_time" => self.periods.system = Some(period()?),
            "application_time" => self.periods.application = Some(period()?),
            "key" => self.key = split_names(value),
            "application_length" => self.application_length = Some(lit(value)),
            "versions" => {
                self.versions = Some(match value.to_lowercase().as_str() {
                    "changes" => Versions::Changes,
                    "snapshots" => Versions::Snapshots,
                    "patches" => Versions::Patches,
                    _ => return Err(wrong("'changes' or 'snapshots' or 'patches'")),
                })
            }
            "operation" => match split_names(value).as_slice() {
                [name] => self.operation = Some(name.clone()),
                _ => return Err(wrong("one column's name")),
            },
            "sequence" => self.sequence = split_names(value),
            "envelope" if value.eq_ignore_ascii_case("debezium") => self.is_debezium = true,
            "envelope" => return Err(wrong("'debezium'")),
            "time_from_path" => self.time_from_path = Some(value.to_owned()),
            "system_end" => self.inclusive_end.system = is_inclusive()?,
            "application_end" => self.inclusive_end.application = is_inclusive()?,
            "open_end" => self.open_end = Some(lit(value)),
            "open_end_value" => {
                let is_max = is_second(["null", "max"])?;
                self.open_end_value =
                    Some(if is_max { OpenEndValue::Max } else { OpenEndValue::Null })
            }
            "time_zone" => self.time_zone = Some(value.to_owned()),
            "encoding" => self.encoding = Some(value.to_owned()),
            "date_format" => self.date_format = Some(value.to_owned()),
            "decimal_mark" => self.decimal_comma = Some(is_second([".", ","])?),
            "on_invalid" => self.skip_invalid = is_second(["error", "skip"])?,
            "history" => self.current_only = is_second(["true", "false"])?,
            "checkpoint_interval" => self.checkpoint_interval = count()?,
            "partition_rows" => self.partition_rows = count()?,
            "load" => self.on_demand = is_second(["eager", "on_demand"])?,
            "index_location" => self.index_location = Some(value.to_owned()),
            other => match other.strip_prefix("period.").filter(|name| !name.is_empty()) {
                Some(name) => drop(self.further.insert(name.to_owned(), period()?)),
                None => {
                    return config_err!(
                        "there is no option {key}: after 'bitemporal.' the options are {KNOWN}"
                    );
                }
            },
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        Vec::new()
    }
}

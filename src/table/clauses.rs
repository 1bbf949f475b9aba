//! What SQL:2011's `FOR` clauses ask of a table.

use std::fmt::{self, Display, Formatter};
use std::sync::Arc;

use arrow::datatypes::DataType;
use arrow::util::display::array_value_to_string;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;
use datafusion_bitemporal_index::{Axis, Bounds, Endpoint, OPEN, PerAxis, Period, Region, Tick};
use datafusion_bitemporal_table::{PeriodColumns, Snapshot};
use datafusion_bitemporal_udtf::pushdown::indexes_all_in;
use datafusion_bitemporal_udtf::{Constants, parameters};

pub(crate) const SYSTEM_TIME: &str = "system_time";
/// Either stands for the first application period, unless a period has that name.
const WORDS_FOR_FIRST: [&str; 2] = ["application_time", "valid_time"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    AsOf,
    FromTo,
    Between,
    ContainedIn,
    All,
    /// Of an `UPDATE` or a `DELETE`.
    Portion,
    /// Of a `DELETE HISTORY` with a time.
    Before,
    /// Of a `DELETE HISTORY` with none.
    History,
    /// Of an `ERASE`, which sees every version, even one with an empty period.
    Erase,
}

impl Form {
    pub const ALL: [Self; 9] = [
        Self::AsOf,
        Self::FromTo,
        Self::Between,
        Self::ContainedIn,
        Self::All,
        Self::Portion,
        Self::Before,
        Self::History,
        Self::Erase,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::AsOf => "AS OF",
            Self::FromTo => "FROM",
            Self::Between => "BETWEEN",
            Self::ContainedIn => "CONTAINED IN",
            Self::All => "ALL",
            Self::Portion => "PORTION",
            Self::Before => "BEFORE",
            Self::History => "HISTORY",
            Self::Erase => "ERASE",
        }
    }

    /// How many times follow it.
    pub fn times(self) -> usize {
        match self {
            Self::All | Self::History | Self::Erase => 0,
            Self::AsOf | Self::Before => 1,
            Self::FromTo | Self::Between | Self::ContainedIn | Self::Portion => 2,
        }
    }
}

/// The times stay expressions until a query runs, so that a view reads `now()` afresh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Clause {
    /// In lower case.
    pub period: String,
    pub form: Form,
    pub times: Vec<Expr>,
}

impl Display for Clause {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "FOR {} {}", self.period, self.form.name())?;
        self.times.iter().try_for_each(|time| write!(f, " {time}"))
    }
}

/// The `$1` parameters and subqueries in the times of `clauses`.
pub(super) fn parameters_in(clauses: &[Clause]) -> Vec<Expr> {
    parameters::find(clauses.iter().flat_map(|clause| &clause.times))
}

/// `clauses`, with `values` for their [`parameters_in`].
pub(super) fn with_parameters(clauses: &[Clause], values: Vec<Expr>) -> Result<Vec<Clause>> {
    let mut clauses = clauses.to_vec();
    parameters::replace(clauses.iter_mut().flat_map(|clause| &mut clause.times), values)?;
    Ok(clauses)
}

/// A table as indexed by the period that its clauses name, and the rows that they ask for.
pub(super) struct Travel {
    pub snapshot: Arc<Snapshot>,
    pub region: Region,
}

pub(super) fn travel(
    clauses: &[Clause],
    table: &Arc<Snapshot>,
    constants: Constants,
) -> Result<Travel> {
    let (mut snapshot, mut region) = (table, Region::ALL);
    region[Endpoint::SystemTo] = Bounds::exactly(OPEN);
    let mut taken = PerAxis::<Option<&Clause>>::default();
    // An `ERASE` needs no system time.
    for clause in clauses.iter().filter(|clause| clause.form != Form::Erase) {
        if matches!(clause.form, Form::Before | Form::History) {
            table.layout().system_period()?;
        }
        if let Some(other) = taken[clause.axis()].replace(clause) {
            return plan_err!(
                "FOR {} and FOR {} are both on {} time: keep one, and put the other test in WHERE",
                other.period,
                clause.period,
                clause.axis().name()
            );
        }
        let (indexed, period) = clause.find(table)?;
        if clause.axis() == Axis::Application {
            snapshot = indexed;
        }
        let [from, to] = Endpoint::of(clause.axis());
        [region[from], region[to]] = clause.limits(period, constants)?;
    }
    if !indexes_all_in(snapshot, &region) {
        return plan_err!(
            "this table was loaded with history = false, so FOR SYSTEM_TIME cannot look at its past: load it with history"
        );
    }
    Ok(Travel { snapshot: Arc::clone(snapshot), region })
}

fn axis_of(period: &str) -> Axis {
    if period == SYSTEM_TIME { Axis::System } else { Axis::Application }
}

/// The period that SQL calls `name`, which is in lower case, and `table` as indexed by it.
pub(crate) fn period_named<'a>(
    table: &'a Arc<Snapshot>,
    name: &str,
) -> Option<(&'a Arc<Snapshot>, &'a PeriodColumns)> {
    let is_first = name == SYSTEM_TIME || WORDS_FOR_FIRST.contains(&name);
    let indexed = table.period_named(name).or(is_first.then_some(table))?;
    Some((indexed, indexed.layout().periods[axis_of(name)].as_ref()?))
}

impl Clause {
    pub fn axis(&self) -> Axis {
        axis_of(&self.period)
    }

    fn find<'a>(&self, table: &'a Arc<Snapshot>) -> Result<(&'a Arc<Snapshot>, &'a PeriodColumns)> {
        period_named(table, &self.period).ok_or_else(|| {
            let system = table.layout().periods.system.as_ref().map(|_| "SYSTEM_TIME");
            let layouts = table.periods().map(|period| period.layout());
            let named = layouts.filter(|layout| layout.periods.application.is_some());
            let known: Vec<_> =
                system.into_iter().chain(named.map(|it| &*it.period_name)).collect();
            plan_datafusion_err!(
                "the table has no period {}: after FOR, name one of {}",
                self.period,
                known.join(", ")
            )
        })
    }

    /// The columns of the period that it names.
    pub fn columns<'a>(&self, table: &'a Arc<Snapshot>) -> Result<&'a PeriodColumns> {
        self.find(table).map(|(_, period)| period)
    }

    /// One of its times, or `None` for NULL.
    fn time(
        &self,
        at: usize,
        period: &PeriodColumns,
        constants: Constants,
    ) -> Result<Option<Tick>> {
        let name = format!("the time in FOR {} {}", self.period, self.form.name());
        let value = constants.optional(&name, &self.times[at], period.time.zone())?;
        let Some(value) = value else { return Ok(None) };
        let time = period.time.bound_of(&name, &value)?;
        if self.form == Form::Portion
            && time < period.types[1].open_from()
            && period.time.rounds(&value, time)
        {
            let example = match period.time.data_type() {
                DataType::Timestamp(..) => "date_trunc('second', ..)",
                _ => "current_date or CAST(.. AS DATE)",
            };
            let shown = array_value_to_string(&value.to_array()?, 0)?;
            return plan_err!(
                "{name} is {shown}, which is finer than the period's {}: give a time that the columns can hold, as with {example}",
                period.time.data_type()
            );
        }
        Ok(Some(time))
    }

    /// Its only time.
    pub fn instant(&self, period: &PeriodColumns, constants: Constants) -> Result<Tick> {
        let time = self.time(0, period, constants)?.map(|time| time.min(OPEN - 1));
        time.ok_or_else(|| plan_datafusion_err!("{} is NULL: give it a time", self.form.name()))
    }

    /// Its two times. NULL is unbounded, as is an end that the table would take for open.
    pub fn span(&self, period: &PeriodColumns, constants: Constants) -> Result<Period> {
        let from = self.time(0, period, constants)?.unwrap_or(Tick::MIN);
        let open_from =
            period.time.convert(period.types[1].open_from(), &period.types[1], period.time.zone());
        let open_from = match period.types[1].same_ticks(&period.time) {
            true => period.types[1].open_from(),
            false => open_from.unwrap_or(OPEN),
        };
        let to = self.time(1, period, constants)?.unwrap_or(OPEN);
        if from > to && self.form == Form::Portion {
            let [from, to] = [from, to].map(|time| period.time.show(time));
            return plan_err!(
                "the portion FROM {from} TO {to} ends before it starts: swap its times"
            );
        }
        let widen = |time: Tick| if time >= open_from { OPEN } else { time };
        Ok(Period { from: widen(from), to: widen(to) })
    }

    /// What it asks of a period's start and of its end.
    fn limits(&self, period: &PeriodColumns, constants: Constants) -> Result<[Bounds; 2]> {
        let overlapping = |first: Tick, last: Tick| match first <= last {
            true => [Bounds::at_most(last), Bounds::at_least(first.saturating_add(1))],
            false => [Bounds::EMPTY; 2],
        };
        Ok(match self.form {
            Form::All | Form::History | Form::Erase => [Bounds::ALL; 2],
            Form::AsOf | Form::Before => {
                let time = self.instant(period, constants)?;
                overlapping(time, time)
            }
            Form::FromTo | Form::Portion => match self.span(period, constants)? {
                span if span.is_empty() => [Bounds::EMPTY; 2],
                span => overlapping(span.from, span.to - 1),
            },
            Form::Between => {
                let span = self.span(period, constants)?;
                overlapping(span.from, span.to)
            }
            Form::ContainedIn => {
                let span = self.span(period, constants)?;
                [Bounds::at_least(span.from), Bounds::at_most(span.to)]
            }
        })
    }
}

//! The times of an as-of join: the right input's periods, and where the left rows look in them.

use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::physical_expr::PhysicalExpr;
use datafusion_bitemporal_index::{Axis, Bounds, Endpoint, OPEN, PerAxis, Region};
use datafusion_bitemporal_physical::{Details, LookupAxis, LookupTime, TimeConversion};
use datafusion_bitemporal_table::{PeriodColumns, Snapshot, TimeType};

use super::{Input, Operand};
use crate::expressions::{check, typed_value};
use crate::inputs::period_in;
use crate::pushdown::{Visible, indexes_all_in};
use crate::{Arguments, Constants, parameters};

#[derive(Debug)]
pub(super) struct AsofTimes {
    /// The axes that the join reads. There is one at least.
    axes: Vec<AsofAxis>,
    /// The name of the table's application period, if it is not the first.
    app_period: Option<String>,
    lookback: Option<Expr>,
    /// Whether only current rows count.
    is_current: bool,
    reads_every_axis: bool,
    system: Option<PeriodColumns>,
}

#[derive(Debug)]
struct AsofAxis {
    axis: Axis,
    /// What errors call the time.
    name: String,
    /// Where ends do not matter, the start is on both sides.
    period: PeriodColumns,
    time: LeftTime,
}

#[derive(Debug)]
enum LeftTime {
    /// After all others.
    Last,
    Constant(Expr),
    Each {
        expr: Expr,
        conversion: Box<TimeConversion>,
    },
}

fn chosen<'a>(table: &'a Arc<Snapshot>, period: Option<&String>) -> Result<&'a Arc<Snapshot>> {
    let Some(name) = period else { return Ok(table) };
    table.period_named(name).ok_or_else(|| {
        let layouts = table.periods().map(|it| it.layout());
        let named = layouts.filter(|it| it.periods.application.is_some());
        let known: Vec<_> = named.map(|it| format!("'{}'", it.period_name)).collect();
        plan_datafusion_err!("app_period is '{name}', but the table has [{}]", known.join(", "))
    })
}

fn right_periods(right: &Operand, arguments: &Arguments) -> Result<PerAxis<Option<PeriodColumns>>> {
    if let Input::Table(table) = &right.input {
        let table = table.snapshot();
        return Ok(chosen(&table, arguments.app_period.as_ref())?.layout().periods.clone());
    } else if arguments.app_period.is_some() {
        return plan_err!(
            "app_period chooses among a bitemporal table's periods: name the columns in application_time instead"
        );
    } else if arguments.periods == PerAxis::default() {
        return plan_err!(
            "a right input that is not a bitemporal table needs system_time, application_time or both, as in application_time => 'day'"
        );
    }
    let schema = right.schema();
    PerAxis::try_from_fn(|axis| {
        arguments.periods[axis].map(|it| period_in(&schema, it)).transpose()
    })
}

/// The instant at which `period` starts.
fn start_of(period: &PeriodColumns) -> PeriodColumns {
    let (column, time) = (period.columns[0], &period.types[0]);
    let (types, time) = ([time.clone(), time.clone()], period.time.clone());
    PeriodColumns { columns: [column; 2], types, time, inclusive_end: true }
}

fn left_time(name: &str, expr: &Expr, left: &Operand, right: &TimeType) -> Result<LeftTime> {
    check(name, expr, false)?;
    // A parameter has no type until it has a value.
    if !expr.any_column_refs() || !parameters::find([expr]).is_empty() {
        return Ok(LeftTime::Constant(expr.clone()));
    }
    let columns = left.columns()?;
    let expr = typed_value(name, expr.clone(), &columns)?;
    let found = expr.get_type(&columns)?;
    let own = if found.is_null() { Some(right.clone()) } else { TimeType::new(&found)? };
    let conversion =
        own.and_then(|own| TimeConversion::new(own, right.clone())).ok_or_else(|| {
            let wanted = if right.is_number() { "an integer" } else { "a date or timestamp" };
            plan_datafusion_err!(
                "{name} must be {wanted}, because that axis holds {}, but it is {found}: cast it",
                right.data_type()
            )
        })?;
    Ok(LeftTime::Each { expr, conversion: Box::new(conversion) })
}

impl AsofTimes {
    /// A `FOR` clause's join reads whole application periods, and `asof_join` only their starts.
    pub fn new(operands: &[Operand], arguments: &Arguments, is_clause: bool) -> Result<Self> {
        let (periods, mut axes) = (right_periods(&operands[1], arguments)?, Vec::new());
        for axis in Axis::BOTH {
            let (given, argument) = (&arguments.times[axis], format!("{}_time", axis.prefix()));
            let Some(period) = &periods[axis] else {
                if given.is_some() {
                    return plan_err!(
                        "{argument} is given, but the right input has no {0} time: leave it out, or name that column in {0}_time",
                        axis.name()
                    );
                }
                continue;
            };
            let name = if is_clause { "the time in FOR .. AS OF".to_owned() } else { argument };
            let time = match given {
                Some(expr) => left_time(&name, expr, &operands[0], &period.time)?,
                None if is_clause => continue,
                None => LeftTime::Last,
            };
            let is_start = axis == Axis::Application && !is_clause;
            let period = if is_start { start_of(period) } else { period.clone() };
            axes.push(AsofAxis { axis, name, period, time });
        }
        if arguments.lookback.is_some() && arguments.times.application.is_none() {
            return plan_err!("lookback is measured from app_time: give that too");
        }
        Ok(Self {
            reads_every_axis: axes.len()
                == periods.system.iter().chain(&periods.application).count(),
            axes,
            app_period: arguments.app_period.clone(),
            lookback: arguments.lookback.clone(),
            is_current: arguments.times.system.is_none() && !arguments.all_versions,
            system: periods.system,
        })
    }

    pub fn has_system_start_alone(&self) -> bool {
        self.system.as_ref().is_some_and(|it| it.columns[0] == it.columns[1])
    }

    /// The right input's column of system ends.
    pub fn system_end(&self) -> Option<usize> {
        self.system.as_ref().map(|it| it.columns[1]).filter(|_| !self.has_system_start_alone())
    }

    pub fn right_periods(&self) -> Vec<PeriodColumns> {
        self.axes.iter().map(|it| it.period.clone()).collect()
    }

    /// The times that read the left row.
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.axes.iter().filter_map(|axis| match &axis.time {
            LeftTime::Each { expr, .. } => Some(expr),
            _ => None,
        })
    }

    pub fn show(&self, details: &mut Details) {
        for AsofAxis { axis, time, .. } in &self.axes {
            if let LeftTime::Constant(expr) | LeftTime::Each { expr, .. } = time {
                let name = PerAxis { system: "sys_time", application: "app_time" }[*axis];
                details.add(name, expr.human_display());
            }
        }
        self.lookback.iter().for_each(|it| details.add("lookback", it.human_display()));
    }

    /// The rows of a table to read, if the join itself tests all their periods. It may then have those
    /// with an empty one, whose application start counts like any other.
    pub fn visible(&self) -> Option<Visible> {
        let is_current = self.is_current && self.system.is_some();
        self.reads_every_axis.then_some(if is_current { Visible::Current } else { Visible::All })
    }

    /// The rows of `table` that any left row could see.
    fn region(&self, table: &Snapshot) -> Result<Region> {
        let mut region = Region::ALL;
        if self.is_current {
            region[Endpoint::SystemTo] = Bounds::exactly(OPEN);
        }
        if !indexes_all_in(table, &region) {
            return plan_err!(
                "this table was loaded with history = false, so its past cannot be read: load it with history"
            );
        }
        Ok(region)
    }

    /// The table that `right` is, if it is ours, and its rows that count.
    pub async fn table(&self, right: &Operand) -> Result<Option<(Arc<Snapshot>, Region)>> {
        let Input::Table(source) = &right.input else { return Ok(None) };
        let table = Arc::clone(chosen(&source.latest().await?, self.app_period.as_ref())?);
        let region = self.region(&table)?;
        Ok(Some((table, region)))
    }

    pub fn check_values(&self, right: &Operand, constants: Constants) -> Result<()> {
        if let Input::Table(table) = &right.input {
            self.region(&table.snapshot())?;
        }
        self.axes.iter().try_for_each(|axis| self.axis(axis, constants).map(drop))
    }

    /// Where the left rows look, short of compiling a time that reads them.
    fn axis(&self, own: &AsofAxis, constants: Constants) -> Result<LookupAxis> {
        let AsofAxis { axis, name, period: PeriodColumns { time: right, .. }, time } = own;
        let (mut tick, mut conversion) = (Some(OPEN), TimeConversion::none(right.clone()));
        match time {
            LeftTime::Last => {}
            LeftTime::Constant(expr) => {
                let value = constants.optional(name, expr, right.zone())?;
                tick = value.map(|value| right.bound_of(name, &value)).transpose()?;
            }
            LeftTime::Each { conversion: own, .. } => conversion = own.as_ref().clone(),
        }
        let finer = conversion.finer();
        let lookback = self.lookback.as_ref().filter(|_| *axis == Axis::Application).map(|it| {
            finer.range_of(
                "lookback",
                &constants.value("lookback", it, finer.zone())?,
                finer.zone(),
            )
        });
        let (time, lookback) = (LookupTime::Constant(tick), lookback.transpose()?);
        Ok(LookupAxis { axis: *axis, time, lookback, conversion })
    }

    /// Where the left rows look in each of the [`right_periods`](Self::right_periods).
    pub fn axes(
        &self,
        constants: Constants,
        compile: impl Fn(&Expr) -> Result<Arc<dyn PhysicalExpr>>,
    ) -> Result<Vec<LookupAxis>> {
        let axis = |own: &AsofAxis| {
            let mut axis = self.axis(own, constants)?;
            if let LeftTime::Each { expr, .. } = &own.time {
                axis.time = LookupTime::Each(compile(expr)?);
            }
            Ok(axis)
        };
        self.axes.iter().map(axis).collect()
    }
}

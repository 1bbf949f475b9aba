//! The periods along which an operator reads its inputs.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;
use datafusion_bitemporal_index::{Axis, Bounds, Endpoint, OPEN, Region};
use datafusion_bitemporal_table::{FIRST_PERIOD, Length, PeriodColumns, Snapshot, TimeType};

use super::{Input, Operand};
use crate::Constants;
use crate::inputs::{OperandRead, operator_period, period_in};
use crate::pushdown::indexes_all_in;

/// What an operator works along.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum OperatorAxis {
    System,
    /// The first application period, or else the one of this name.
    Application(Option<String>),
    Both,
}

impl OperatorAxis {
    pub fn read(over: Option<&str>, operands: &[Operand]) -> Result<Self> {
        let lacks_application = |operand: &Operand| matches!(&operand.input, Input::Table(table) if table.snapshot().layout().periods.application.is_none());
        let word = over.map(str::to_lowercase);
        let has_choice = |operand: &Operand| match (&operand.input, word.as_deref()) {
            (Input::Table(_), _) | (_, None | Some("both")) => true,
            (Input::Query { period, .. }, Some("application")) => period.is_none(),
            (Input::Query { period, .. }, word) => {
                period.is_none()
                    && word == Some("system")
                    && operator_period(&operand.schema(), "sys_").is_some()
            }
        };
        if !operands.iter().any(has_choice) {
            return plan_err!(
                "over chooses among a bitemporal table's periods, and here the period is given: leave it out"
            );
        }
        Ok(match word.as_deref() {
            None if operands.iter().any(lacks_application) => Self::System,
            None | Some("application") => Self::Application(None),
            Some("system") => Self::System,
            Some("both") => Self::Both,
            Some(name) => Self::Application(Some(name.to_owned())),
        })
    }

    /// The axis to sweep, and then any other that counts.
    pub fn axes(&self) -> &'static [Axis] {
        match self {
            Self::System => &[Axis::System],
            Self::Application(_) => &[Axis::Application],
            Self::Both => &Axis::BOTH,
        }
    }

    /// `table` as indexed by this period.
    pub fn choose(&self, table: &Arc<Snapshot>) -> Result<Arc<Snapshot>> {
        let chosen = match self {
            Self::Application(Some(name)) => table.period_named(name),
            _ => Some(table),
        };
        let has_axes = |it: &&Arc<Snapshot>| {
            self.axes().iter().all(|&axis| it.layout().periods[axis].is_some())
        };
        chosen.filter(has_axes).cloned().ok_or_else(|| {
            let system = table.layout().periods.system.as_ref().map(|_| "'system'".to_owned());
            let named =
                table.periods().map(|it| it.layout()).filter(|it| it.periods.application.is_some());
            let known: Vec<_> =
                system.into_iter().chain(named.map(|it| format!("'{}'", it.period_name))).collect();
            let wanted = match self {
                Self::System => "system",
                Self::Application(name) => name.as_deref().unwrap_or(FIRST_PERIOD),
                Self::Both => "both",
            };
            plan_datafusion_err!(
                "over is '{wanted}', which needs a period that a table lacks: it has {}",
                known.join(" and ")
            )
        })
    }
}

/// The inputs' periods, each in the ticks of the finest type on its axis.
#[derive(Clone, Debug)]
pub(super) struct InputPeriods {
    pub over: OperatorAxis,
    /// For each input, its period on each of the axes.
    pub columns: Vec<Vec<PeriodColumns>>,
}

impl InputPeriods {
    pub fn new(over: OperatorAxis, operands: &[Operand]) -> Result<Self> {
        let mut columns =
            operands.iter().map(|it| it.periods(&over)).collect::<Result<Vec<_>>>()?;
        if let [left, right] = columns.as_mut_slice() {
            for (left, right) in left.iter_mut().zip(right) {
                let zone = [&left.time, &right.time]
                    .map(TimeType::zone)
                    .into_iter()
                    .find(|it| !it.is_default())
                    .cloned();
                let time = left.time.finer(&right.time).ok_or_else(|| {
                    plan_datafusion_err!(
                        "one input's period holds {} and the other's {}: make both integers, or both dates or timestamps",
                        left.time.data_type(),
                        right.time.data_type()
                    )
                })?;
                left.time = time.with_zone(zone);
                right.time = left.time.clone();
            }
        }
        let mut is_fixed = false;
        for operand in operands {
            if let Input::Table(table) = &operand.input {
                let table = over.choose(&table.snapshot())?;
                is_fixed |= over != OperatorAxis::Both
                    && Axis::BOTH.iter().all(|&axis| table.layout().periods[axis].is_some());
            }
        }
        if !is_fixed && operands.iter().any(|operand| operand.as_of.is_some()) {
            return plan_err!(
                "as_of fixes a table's other axis, and here there is none: leave it out"
            );
        }
        Ok(Self { over, columns })
    }

    /// Checks each input's `as_of`.
    pub fn check_values(&self, operands: &[Operand], constants: Constants) -> Result<()> {
        for operand in operands {
            if let Input::Table(table) = &operand.input {
                operand.region(
                    &self.over,
                    self.over.choose(&table.snapshot())?.as_ref(),
                    constants,
                )?;
            }
        }
        Ok(())
    }

    /// The periods of an operator that takes one axis.
    pub fn single(over: Option<&str>, operands: &[Operand]) -> Result<Self> {
        match OperatorAxis::read(over, operands)? {
            OperatorAxis::Both => plan_err!(
                "over => 'both' is for temporal_join: choose 'application' or 'system', and fix the other with as_of"
            ),
            over => Self::new(over, operands),
        }
    }

    /// The length given for the argument `name`, or else zero.
    pub fn length(&self, name: &str, given: Option<&Expr>, constants: Constants) -> Result<Length> {
        let (Some(given), time) = (given, self.time(0)) else { return Ok(Length::default()) };
        time.range_of(name, &constants.value(name, given, time.zone())?, time.zone())
    }

    pub fn time(&self, axis: usize) -> &TimeType {
        &self.columns[0][axis].time
    }
}

impl Operand {
    /// Begins to read the rows that count along `over`.
    pub(super) async fn read<'a>(
        &'a self,
        session: &'a dyn Session,
        over: &OperatorAxis,
    ) -> Result<OperandRead<'a>> {
        let mut table = None;
        if let Input::Table(source) = &self.input {
            let snapshot = over.choose(&source.latest().await?)?;
            let region = self.region(over, &snapshot, Constants::of(session))?;
            table = Some((snapshot, region));
        }
        OperandRead::new(session, self, table)
    }

    fn periods(&self, over: &OperatorAxis) -> Result<Vec<PeriodColumns>> {
        let period = match &self.input {
            Input::Table(table) => {
                let table = over.choose(&table.snapshot())?;
                return Ok(over
                    .axes()
                    .iter()
                    .filter_map(|&axis| table.layout().periods[axis].clone())
                    .collect());
            }
            Input::Query { period, .. } => period,
        };
        let schema = self.schema();
        let named = |prefix: &str| operator_period(&schema, prefix);
        let period = period.or_else(|| named("sys_").filter(|_| *over == OperatorAxis::System));
        let own = period.or_else(|| named("")).ok_or_else(|| {
            plan_datafusion_err!(
                "an input that is not a bitemporal table needs its period named, as in period => 'valid_from,valid_to', \
                 or left_period and right_period where there are two"
            )
        })?;
        let system = (*over == OperatorAxis::Both).then(|| named("sys_")).map(|system| {
            system.ok_or_else(|| {
                plan_datafusion_err!("over => 'both' needs a query's system period too: name its columns sys_period_start and sys_period_end")
            })
        });
        system
            .transpose()?
            .into_iter()
            .chain([own])
            .map(|columns| period_in(&schema, columns))
            .collect()
    }

    /// The rows of `table` that count. With no `as_of`, the other axis is as in a window.
    pub(super) fn region(
        &self,
        over: &OperatorAxis,
        table: &Snapshot,
        constants: Constants,
    ) -> Result<Region> {
        let mut region = Region::ALL;
        for axis in Axis::BOTH.into_iter().filter(|axis| !over.axes().contains(axis)) {
            let [from, to] = Endpoint::of(axis);
            match (&self.as_of, &table.layout().periods[axis]) {
                (Some(time), Some(period)) => {
                    let time = period
                        .time
                        .bound_of("as_of", &constants.value("as_of", time, period.time.zone())?)?
                        .min(OPEN - 1);
                    (region[from], region[to]) =
                        (Bounds::at_most(time), Bounds::at_least(time + 1));
                }
                _ if axis == Axis::System => region[to] = Bounds::exactly(OPEN),
                _ => {}
            }
        }
        if !indexes_all_in(table, &region) {
            return plan_err!(
                "this table was loaded with history = false, so its past cannot be read: load it with history"
            );
        }
        Ok(region)
    }
}

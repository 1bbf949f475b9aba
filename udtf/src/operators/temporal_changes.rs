//! `temporal_changes`: what was recorded in a stretch of system time.

use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef};
use async_trait::async_trait;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::union::UnionExec;
use datafusion_bitemporal_index::{Bounds, Endpoint, OPEN, Tick};
use datafusion_bitemporal_physical::{ChangeTest, MapExec, RecordedChanges};
use datafusion_bitemporal_table::free_name;

use super::periods::{InputPeriods, OperatorAxis};
use super::{Body, Operand};
use crate::nodes::ScanRequest;
use crate::window::change_fields;
use crate::{Arguments, Constants};

/// `change` and `changed_at`.
const OWN_COLUMNS: usize = 2;

#[derive(Debug)]
pub(super) struct TemporalChanges {
    periods: InputPeriods,
    since: Option<Expr>,
    until: Option<Expr>,
    is_net: bool,
    fields: Vec<FieldRef>,
}

pub(super) fn check(operands: &[Operand], arguments: &Arguments) -> Result<TemporalChanges> {
    if matches!(&operands[0].input, super::Input::Table(table) if table.snapshot().layout().periods.system.is_none())
    {
        return plan_err!(
            "temporal_changes needs system time, which this table lacks: load it with system_time"
        );
    }
    let (periods, schema) =
        (InputPeriods::new(OperatorAxis::System, operands)?, operands[0].schema());
    let mut fields = change_fields(&schema);
    let name = free_name("changed_at", |name| schema.index_of(name).is_ok());
    fields.insert(1, Arc::new(Field::new(name, periods.time(0).data_type().clone(), true)));
    Ok(TemporalChanges {
        periods,
        since: arguments.since.clone(),
        until: arguments.until.clone(),
        is_net: arguments.net,
        fields,
    })
}

impl TemporalChanges {
    /// `since`, if it is given, and `until`.
    fn stretch(&self, constants: Constants) -> Result<(Option<Tick>, Tick)> {
        let time = self.periods.time(0);
        let read = |name: &str, given: &Option<Expr>| {
            given
                .as_ref()
                .map(|it| {
                    Ok(time.bound_of(name, &constants.value(name, it, time.zone())?)?.min(OPEN - 1))
                })
                .transpose()
        };
        let (since, until): (Result<_>, Result<_>) =
            (read("since", &self.since), read("until", &self.until));
        match (since?, until?.unwrap_or(OPEN - 1)) {
            (Some(since), until) if since > until => {
                plan_err!(
                    "since is {}, which is after until, {}: swap them",
                    time.show(since),
                    time.show(until)
                )
            }
            stretch => Ok(stretch),
        }
    }
}

#[async_trait]
impl Body for TemporalChanges {
    fn fields(&self) -> Vec<FieldRef> {
        self.fields.clone()
    }

    fn check_values(&self, operands: &[Operand], constants: Constants) -> Result<()> {
        self.periods.check_values(operands, constants)?;
        self.stretch(constants).map(drop)
    }

    async fn plan(
        &self,
        operands: &[Operand],
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let ScanRequest { session, output, details, .. } = request;
        let (since, until) = self.stretch(Constants::of(session))?;
        let inside = Bounds { min: since.map_or(Tick::MIN, |since| since + 1), max: until };
        let (earlier, later) = match self.is_net {
            true => (since.map_or(Bounds::EMPTY, Bounds::at_most), Bounds::at_least(until + 1)),
            false => (Bounds::ALL, Bounds::ALL),
        };
        let tests = [
            ChangeTest { enters: true, from: inside, to: later },
            ChangeTest { enters: false, from: earlier, to: inside },
        ];

        let mut input_read = operands[0].read(session, &OperatorAxis::System).await?;
        let whole = input_read.table.clone();
        let deleted = whole.as_ref().and_then(|(table, _)| table.commit_state().deleted_through);
        if let Some(deleted) = deleted.filter(|&deleted| since.unwrap_or(until) < deleted) {
            return plan_err!(
                "DELETE HISTORY has removed changes through {}: give that time or a later one",
                self.periods.time(0).show(deleted)
            );
        }
        let erasure = whole.as_ref().zip(since);
        if let Some(erased) = erasure
            .and_then(|((table, _), since)| table.commit_state().erasure_within(since, until))
        {
            return plan_err!(
                "ERASE has removed rows with no change to show for it, last at {}: give that time or a later one as since, \
                 or leave since out and filter on changed_at",
                self.periods.time(0).show(erased)
            );
        }
        let columns: Vec<_> =
            output.columns().iter().filter_map(|column| column.checked_sub(OWN_COLUMNS)).collect();
        let output = output.moved_to(|&column| {
            match columns.iter().position(|it| it + OWN_COLUMNS == column) {
                Some(place) => place + OWN_COLUMNS,
                None => column,
            }
        });
        // An index finds the starts and the ends apart, and any other input is read once for both.
        let mut plans = Vec::<Arc<dyn ExecutionPlan>>::new();
        for tests in tests.chunks(if whole.is_some() { 1 } else { 2 }) {
            input_read.table.clone_from(&whole);
            if let Some((_, region)) = &mut input_read.table {
                (region[Endpoint::SystemFrom], region[Endpoint::SystemTo]) =
                    (tests[0].from, tests[0].to);
            }
            let mut period = [self.periods.columns[0][0].clone()];
            let input = input_read.plan_with(&columns, &mut period).await?;
            let [period] = period;
            let recorded =
                RecordedChanges { period, tests: tests.to_vec(), output: output.clone() };
            plans.push(Arc::new(MapExec::new(Arc::new(recorded), input, details.clone())));
        }
        UnionExec::try_new(plans)
    }
}

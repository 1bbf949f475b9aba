//! `temporal_changes`: what was recorded in a stretch of system time.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use async_trait::async_trait;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::union::UnionExec;
use datafusion_bitemporal_index::{Bounds, Endpoint, OPEN, Tick};
use datafusion_bitemporal_physical::{
    ChangeTest, MapExec, OperatorExec, PairedChanges, RecordedChanges,
};
use datafusion_bitemporal_table::{Projection, free_name};

use super::periods::{InputPeriods, OperatorAxis};
use super::{Body, Input, Operand};
use crate::expressions::{ExprCompiler, check as check_expression, columns_read, typed_value};
use crate::inputs::OperandRead;
use crate::nodes::ScanRequest;
use crate::window::change_fields;
use crate::{Arguments, Constants};

#[derive(Debug)]
pub(super) struct TemporalChanges {
    periods: InputPeriods,
    since: Option<Expr>,
    until: Option<Expr>,
    is_net: bool,
    /// If there are any, the changes of each key are paired.
    keys: Vec<Expr>,
    fields: Vec<FieldRef>,
}

pub(super) fn check(operands: &[Operand], arguments: &Arguments) -> Result<TemporalChanges> {
    if matches!(&operands[0].input, Input::Table(table) if table.snapshot().layout().periods.system.is_none())
    {
        return plan_err!(
            "temporal_changes needs system time, which this table lacks: load it with system_time"
        );
    }
    let (periods, schema) =
        (InputPeriods::new(OperatorAxis::System, operands)?, operands[0].schema());
    let columns = operands[0].columns()?;
    let key = |key: &Expr| {
        check_expression("keys", key, false)?;
        typed_value("keys", key.clone().unalias_nested().data, &columns)
    };
    let keys = arguments.columns.iter().map(key).collect::<Result<Vec<_>>>()?;
    let own = |name: &str, data_type: DataType, is_nullable: bool| {
        let name = free_name(name, |name| schema.index_of(name).is_ok());
        Arc::new(Field::new(name, data_type, is_nullable))
    };
    let mut fields = change_fields(&schema);
    fields.insert(1, own("changed_at", periods.time(0).data_type().clone(), true));
    if !keys.is_empty() {
        fields[0] = own("operation", DataType::Utf8, false);
        fields.insert(2, own("changed_columns", DataType::new_list(DataType::Utf8, true), true));
    }
    Ok(TemporalChanges {
        periods,
        since: arguments.since.clone(),
        until: arguments.until.clone(),
        is_net: arguments.net,
        keys,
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

    /// The plan that pairs, by key, the changes that pass `tests`.
    async fn paired(
        &self,
        operand: &Operand,
        mut input_read: OperandRead<'_>,
        tests: [ChangeTest; 2],
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        const OWN_COLUMNS: usize = 3;
        let ScanRequest { session, output, mut details, .. } = request;
        let (schema, period) = (operand.schema(), &self.periods.columns[0]);
        let layout = input_read.table.as_ref().map(|(table, _)| table.layout());
        let row_id = layout.map(|layout| layout.row_id_column());
        let application = layout.and_then(|it| it.periods.application.as_ref());
        let application_start = application.map(|period| period.columns[0]);
        let is_compared = |at: &usize| !period[0].columns.contains(at) && Some(*at) != row_id;
        let all = 0..schema.fields().len();
        let mut read = columns_read(&schema, &self.keys)?;
        read.extend(all.clone().filter(is_compared));
        read.extend(output.columns().iter().filter_map(|at| at.checked_sub(OWN_COLUMNS)));
        let place = |column: usize| read.range(..column).count();
        let scope =
            ExprCompiler::new(session, Projection::new(&schema, Vec::from_iter(read.clone()))?)?;

        // An index finds the rows that started, and then those that only ended.
        let [starts, ends] = tests;
        let only_ends = Bounds::at_most(starts.from.min.saturating_sub(1)).intersect(ends.from);
        let mut parts = vec![starts];
        parts.extend(
            (row_id.is_some() && starts.from.min > Tick::MIN)
                .then_some(ChangeTest { from: only_ends, ..ends }),
        );
        let (mut inputs, mut sides) = (Vec::new(), Vec::new());
        for part in parts {
            input_read.keep_to(part);
            let (input, side) =
                input_read.side(&scope.input, scope.compile_all(&self.keys)?, period).await?;
            inputs.push(input);
            sides = vec![side];
        }
        details.add_list("keys", self.keys.iter().map(Expr::human_display));
        let operation = PairedChanges {
            tests,
            is_net: self.is_net,
            compared: all.filter(is_compared).map(place).collect(),
            application_start: application_start.map(place),
            time: self.periods.time(0).clone(),
            output: output.moved_to(|&at| {
                at.checked_sub(OWN_COLUMNS).map_or(at, |at| place(at) + OWN_COLUMNS)
            }),
        };
        let (input, schema) = (UnionExec::try_new(inputs)?, Arc::clone(output.schema()));
        let exec = OperatorExec::new(Arc::new(operation), vec![input], sides, schema, details)?;
        Ok(Arc::new(exec.with_outputs(session.config().target_partitions())))
    }
}

impl OperandRead<'_> {
    /// Has a table's index find just the rows that pass `test`.
    fn keep_to(&mut self, test: ChangeTest) {
        if let Some((_, region)) = &mut self.table {
            (region[Endpoint::SystemFrom], region[Endpoint::SystemTo]) = (test.from, test.to);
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
        /// `change` and `changed_at`.
        const OWN_COLUMNS: usize = 2;
        let session = request.session;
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
        if !self.keys.is_empty() {
            return self.paired(&operands[0], input_read, tests, request).await;
        }
        let ScanRequest { output, details, .. } = request;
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
            input_read.keep_to(tests[0]);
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

//! `temporal_aggregate`: aggregates at every instant.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{AggregateOverTime, OperatorExec, is_reproducible};
use datafusion_bitemporal_table::Length;

use super::periods::InputPeriods;
use super::{Body, Dependence, InputDependence, Operand, add_period};
use crate::aggregates::Aggregates;
use crate::nodes::ScanRequest;
use crate::{Arguments, Constants};

#[derive(Debug)]
pub(super) struct TemporalAggregate {
    periods: InputPeriods,
    aggregates: Aggregates,
    range: Option<Expr>,
}

pub(super) fn check(operands: &[Operand], arguments: &Arguments) -> Result<TemporalAggregate> {
    let periods = InputPeriods::single(arguments.over.as_deref(), operands)?;
    let aggregates =
        Aggregates::new(&arguments.group_by, &arguments.aggregates, &operands[0].columns()?)?;
    match aggregates.by_duration() {
        Some(function) => Err(function.misplaced()),
        None => Ok(TemporalAggregate { range: arguments.range.clone(), aggregates, periods }),
    }
}

impl TemporalAggregate {
    fn range(&self, constants: Constants) -> Result<Length> {
        self.periods.length("range", self.range.as_ref(), constants)
    }
}

#[async_trait]
impl Body for TemporalAggregate {
    fn fields(&self) -> Vec<FieldRef> {
        let mut fields = self.aggregates.fields.clone();
        add_period(&mut fields, "", self.periods.time(0));
        fields
    }

    fn check_values(&self, operands: &[Operand], constants: Constants) -> Result<()> {
        self.periods.check_values(operands, constants)?;
        self.range(constants).map(drop)
    }

    fn dependence(&self, operands: &[Operand], _: &[usize]) -> Result<Option<Dependence>> {
        let (Aggregates { groups, calls, .. }, periods) =
            (&self.aggregates, &self.periods.columns[0]);
        let are_reproducible = |has_row_ids| {
            calls.iter().all(|call| {
                matches!(call, Expr::AggregateFunction(call) if is_reproducible(&call.func, has_row_ids))
            })
        };
        if !self.periods.are_of_current_rows(operands) || !are_reproducible(operands[0].has_row_ids)
        {
            return Ok(None);
        }
        let mut input = InputDependence::on_keys(&operands[0], periods, groups, calls)?;
        let row_id = operands[0].schema().fields().len() - 1;
        input.columns.extend((!are_reproducible(false)).then_some(row_id));
        let instant_by_instant = self.range.is_none().then(|| periods[0].clone());
        Ok(Some(Dependence { inputs: vec![input], instant_by_instant }))
    }

    async fn plan(
        &self,
        operands: &[Operand],
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let ScanRequest { session, output, mut details, .. } = request;
        // Each result decides where periods end, so none can be left out.
        let all: Vec<_> = (0..self.aggregates.fields.len()).collect();
        let aggregation = self.aggregates.aggregation(
            session,
            &operands[0].ordered_schema(),
            None,
            &all,
            &mut details,
        )?;
        let input_read = operands[0].read(session, &self.periods.over).await?;
        let (input, side) = input_read
            .side(&aggregation.input, aggregation.groups.clone(), &self.periods.columns[0])
            .await?;
        let (schema, time) = (Arc::clone(output.schema()), self.periods.time(0).clone());
        let operation = Arc::new(AggregateOverTime {
            aggregation,
            range: self.range(Constants::of(session))?,
            output_time: time.clone(),
            time,
            output,
        });
        Ok(Arc::new(
            OperatorExec::new(operation, vec![input], vec![side], schema, details)?
                .with_outputs(session.config().target_partitions()),
        ))
    }
}

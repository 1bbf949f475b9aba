//! `temporal_aggregate`: aggregates at every instant.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{AggregateOverTime, OperatorExec};
use datafusion_bitemporal_table::Length;

use super::periods::InputPeriods;
use super::{Body, Operand, OperatorArguments, Request, add_period};
use crate::Constants;
use crate::window_aggregate::Aggregates;

#[derive(Debug)]
pub(super) struct TemporalAggregate {
    periods: InputPeriods,
    aggregates: Aggregates,
    range: Length,
}

pub(super) fn check(
    operands: &[Operand],
    arguments: &OperatorArguments,
    constants: Constants,
) -> Result<TemporalAggregate> {
    let periods = InputPeriods::single(arguments.over.as_ref(), operands, constants)?;
    let time = periods.time(0);
    let length = |range: &Expr| {
        time.range_of("range", &constants.value("range", range, time.zone())?, time.zone())
    };
    Ok(TemporalAggregate {
        range: arguments.range.as_ref().map(length).transpose()?.unwrap_or_default(),
        aggregates: Aggregates::new(
            &arguments.group_by,
            &arguments.aggregates,
            &operands[0].columns()?,
        )?,
        periods,
    })
}

#[async_trait]
impl Body for TemporalAggregate {
    fn fields(&self) -> Vec<FieldRef> {
        let mut fields = self.aggregates.fields.clone();
        add_period(&mut fields, "", self.periods.time(0));
        fields
    }

    async fn plan(&self, request: Request<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let Request { session, operands, output, mut details, .. } = request;
        // Each result decides where periods end, so none can be left out.
        let all: Vec<_> = (0..self.aggregates.fields.len()).collect();
        let aggregation = self.aggregates.aggregation(
            session,
            &operands[0].ordered_schema(),
            &all,
            &mut details,
        )?;
        let reading = operands[0].read(session, &self.periods.over).await?;
        let (input, side) = reading
            .side(&aggregation.input, aggregation.groups.clone(), &self.periods.columns[0])
            .await?;
        let (schema, time) = (Arc::clone(output.schema()), self.periods.time(0).clone());
        let operation = Arc::new(AggregateOverTime {
            aggregation,
            range: self.range,
            output_time: time.clone(),
            time,
            output,
        });
        Ok(Arc::new(OperatorExec::new(operation, vec![input], vec![side], schema, details)?))
    }
}

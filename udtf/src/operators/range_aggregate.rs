//! `range_aggregate`: count, sum and average for each of a table of rectangles.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use async_trait::async_trait;
use datafusion::common::{Result, internal_datafusion_err, plan_datafusion_err, plan_err};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{MapExec, Probes};
use datafusion_bitemporal_table::{RangeIndex, SnapshotSource};

use super::periods::OperatorAxis;
use super::{Body, Input, Operand, add_field};
use crate::nodes::ScanRequest;
use crate::{Arguments, Constants};

const LIMITS: [&str; 4] = ["key_from", "key_to", "time_from", "time_to"];

#[derive(Debug)]
pub(super) struct RangeAggregate {
    index: Arc<RangeIndex>,
    limits: [usize; 4],
    fields: Vec<FieldRef>,
}

fn table_of(operands: &[Operand]) -> Result<&Arc<dyn SnapshotSource>> {
    match &operands[0].input {
        Input::Table(table) => Ok(table),
        Input::Query { .. } => plan_err!(
            "range_aggregate takes a bitemporal table that has an index, and then the probes"
        ),
    }
}

pub(super) fn check(operands: &[Operand], arguments: &Arguments) -> Result<RangeAggregate> {
    let indexes = table_of(operands)?.range_indexes().all();
    let name = &arguments.index;
    let index = match (name, indexes.as_slice()) {
        (None, [only]) => Some(only),
        _ => indexes.iter().find(|index| {
            name.as_ref()
                .is_some_and(|it| it.to_lowercase() == index.definition.name.to_lowercase())
        }),
    };
    let index = index.cloned().ok_or_else(|| {
        let known: Vec<_> = indexes.iter().map(|index| format!("'{}'", index.definition.name)).collect();
        plan_datafusion_err!(
            "index must name one of the table's indexes, which are [{}]: make one with CREATE INDEX name ON t USING range_aggregate (key) INCLUDE (value)",
            known.join(", ")
        )
    })?;
    let (probes, mut limits) = (operands[1].schema(), [0; 4]);
    for (limit, name) in limits.iter_mut().zip(LIMITS) {
        *limit = probes.index_of(name).map_err(|_| {
            plan_datafusion_err!(
                "the probes have no column {name}: give them {}, with NULL for no limit",
                LIMITS.join(", ")
            )
        })?;
    }
    let mut fields = probes.fields().to_vec();
    for (name, data_type) in ["count", "sum", "avg"].into_iter().zip(Probes::result_types(&index)) {
        add_field(&mut fields, name, data_type);
    }
    Ok(RangeAggregate { index, limits, fields })
}

#[async_trait]
impl Body for RangeAggregate {
    fn fields(&self) -> Vec<FieldRef> {
        self.fields.clone()
    }

    fn check_values(&self, _: &[Operand], _: Constants) -> Result<()> {
        Ok(())
    }

    async fn plan(
        &self,
        operands: &[Operand],
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let ScanRequest { session, output, mut details, .. } = request;
        details.add("index", &self.index.definition.name);
        let table = table_of(operands)?.latest().await?;
        let period = table.layout().periods[RangeIndex::axis(table.layout())].as_ref();
        let time =
            period.ok_or_else(|| internal_datafusion_err!("a table has no axis"))?.time.clone();
        let columns: Vec<_> = (0..operands[1].schema().fields().len()).collect();
        let input = operands[1].read(session, &OperatorAxis::System).await?.plan(&columns).await?;
        let (index, pool) =
            (Arc::clone(&self.index), Arc::clone(&session.runtime_env().memory_pool));
        let probes = Probes { index, table, time, pool, limits: self.limits, output };
        Ok(Arc::new(MapExec::new(Arc::new(probes), input, details)))
    }
}

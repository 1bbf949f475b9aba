//! Tells which of DataFusion's own plans and expressions would be the same on any worker.

use std::sync::{Arc, LazyLock};

use datafusion::common::Result;
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use datafusion_bitemporal_physical::OperatorExec;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_proto_converter,
};

use super::converter::Converter;
use super::functions::OwnFunctions;
use crate::plans::{Plan, with_inputs};

/// A plan with no rows, in the place of `plan`.
fn stand_in(plan: &Plan) -> Plan {
    let outputs = plan.output_partitioning().partition_count();
    Arc::new(EmptyExec::new(plan.schema()).with_partitions(outputs))
}

/// The operators of DataFusion's own at the top of a stage.
fn without_source(plan: &Plan) -> Result<Plan> {
    match plan.children().as_slice() {
        [input] if !plan.is::<OperatorExec>() => with_inputs(plan, vec![without_source(input)?]),
        _ => Ok(stand_in(plan)),
    }
}

/// Whether a stage with one of DataFusion's own operators at its top would be the same on any worker.
pub(crate) fn can_send(stage: &Plan) -> bool {
    /// The plans that may yet go above it, each of which nests its expressions deeper in the message.
    const PLANS_ABOVE: usize = 4;
    static PLAIN: LazyLock<Arc<TaskContext>> =
        LazyLock::new(|| SessionStateBuilder::new().with_default_features().build().task_ctx());
    let round_trip = || -> Result<_> {
        let (mut plan, codec) = (without_source(stage)?, OwnFunctions::default());
        for _ in 0..PLANS_ABOVE {
            plan = Arc::new(CoalescePartitionsExec::new(plan));
        }
        let bytes =
            physical_plan_to_bytes_with_proto_converter(plan, &codec, &Converter::checked())?;
        physical_plan_from_bytes_with_extension_codec(&bytes, &PLAIN, &codec)
    };
    round_trip().is_ok_and(|copy| copy.schema() == stage.schema())
}

/// Whether any worker can shuffle the rows of `stage` by `key`.
pub(crate) fn can_shuffle(stage: &Plan, key: &Arc<dyn PhysicalExpr>) -> bool {
    let by_key =
        RepartitionExec::try_new(stand_in(stage), Partitioning::Hash(vec![Arc::clone(key)], 1));
    by_key.is_ok_and(|plan| can_send(&(Arc::new(plan) as Plan)))
}

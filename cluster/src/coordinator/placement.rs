//! Decides which parts of a plan run on the workers.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, plan_err};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};
use datafusion_bitemporal::internal::TablePartitions;
use datafusion_bitemporal_physical::{
    BitemporalWindowExec, Details, OperatorExec, OperatorInput, PairedChanges, ScanExec,
    WindowQuery,
};
use datafusion_bitemporal_table::{PartitionStats, RemotePartitions, Snapshot};
use datafusion_distributed::NetworkBoundaryExt;

use super::members::{Members, WorkerList};
use super::stage::{MIN_TASKS, PartitionRead, Stage};
use crate::codec::{can_send, can_shuffle, encode_plan};
use crate::plans::{Plan, WorkerTask, with_inputs};

/// Starts a stage at each reading of a table that workers hold, and takes into it as much of the
/// plan above as can run on a part of the rows. It is the last rule, so the rest is settled.
#[derive(Debug)]
pub(super) struct Placement(pub Arc<Members>);

impl PhysicalOptimizerRule for Placement {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let is_remote =
            |plan: &Plan| Ok(table_read(plan).is_some_and(|it| RemoteTable::of(it).is_some()));
        match plan.exists(is_remote)? {
            true => place(&plan, &self.0.workers())?.into_local(),
            false => Ok(plan),
        }
    }

    fn name(&self) -> &str {
        "bitemporal_place_on_workers"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn table_read(plan: &Plan) -> Option<&Arc<Snapshot>> {
    let window =
        || plan.downcast_ref::<BitemporalWindowExec>().map(|window| &window.query().snapshot);
    plan.downcast_ref::<ScanExec>().map(ScanExec::snapshot).or_else(window)
}

enum PlacedPlan {
    Local(Plan),
    Remote(Stage),
}

impl PlacedPlan {
    fn into_local(self) -> Result<Plan> {
        match self {
            Self::Local(plan) => Ok(plan),
            Self::Remote(stage) => {
                let order = stage.plan.output_ordering().cloned();
                stage.merged(order)
            }
        }
    }

    fn into_stage(self) -> Option<Stage> {
        let Self::Remote(stage) = self else { return None };
        Some(stage)
    }
}

fn place(plan: &Plan, workers: &WorkerList) -> Result<PlacedPlan> {
    if let Some(table) = table_read(plan).and_then(|table| RemoteTable::of(table)) {
        if let Some(scan) = plan.downcast_ref::<ScanExec>() {
            return table.scan(scan, workers).map(PlacedPlan::Remote);
        } else if let Some(window) = plan.downcast_ref::<BitemporalWindowExec>() {
            return table.window(window, workers).map(PlacedPlan::Local);
        }
    }
    let inputs = plan.children().into_iter().map(|input| place(input, workers));
    let mut inputs = inputs.collect::<Result<Vec<_>>>()?;
    if inputs.is_empty() {
        return Ok(PlacedPlan::Local(Arc::clone(plan)));
    }
    if inputs.iter().all(|input| matches!(input, PlacedPlan::Remote(_))) {
        let stages = inputs.into_iter().filter_map(PlacedPlan::into_stage).collect();
        match plan.downcast_ref::<OperatorExec>().filter(|it| !pairs_changes(it)) {
            Some(operator) => {
                return distribute_operator(operator, stages, workers).map(PlacedPlan::Remote);
            }
            None => inputs = stages.into_iter().map(PlacedPlan::Remote).collect(),
        }
    }
    let inputs = match <[_; 1]>::try_from(inputs) {
        Ok([PlacedPlan::Remote(stage)]) if works_on_a_part(plan) => {
            let longer = with_inputs(plan, vec![Arc::clone(&stage.plan)])?;
            if can_send(&longer) {
                return Ok(PlacedPlan::Remote(Stage { plan: longer, ..stage }));
            }
            vec![PlacedPlan::Remote(stage).into_local()?]
        }
        Ok([PlacedPlan::Remote(stage)])
            if plan.is::<CoalescePartitionsExec>() || plan.is::<SortPreservingMergeExec>() =>
        {
            vec![stage.outputs()?]
        }
        Ok([only]) => vec![only.into_local()?],
        Err(all) => all.into_iter().map(PlacedPlan::into_local).collect::<Result<_>>()?,
    };
    // A task's results can be read only once.
    if plan.is::<RecursiveQueryExec>() && inputs[1].exists(|node| Ok(node.is_network_boundary()))? {
        return plan_err!(
            "a recursive query cannot read a table on a cluster again and again: copy the rows with CREATE TABLE .. AS first"
        );
    }
    with_inputs(plan, inputs).map(PlacedPlan::Local)
}

/// Whether one of DataFusion's operators means the same when its input is divided further.
fn works_on_a_part(plan: &Plan) -> bool {
    let input = plan.children()[0];
    let is_divided = input.output_partitioning().partition_count() > 1;
    if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        // What the optimizer has made of an order is lost on the wire.
        let is_ordered = aggregate.aggr_expr().iter().any(|call| !call.order_bys().is_empty());
        is_divided
            && *aggregate.mode() == AggregateMode::Partial
            && !is_ordered
            && input.output_ordering().is_none()
    } else if let Some(repartition) = plan.downcast_ref::<RepartitionExec>() {
        matches!(repartition.partitioning(), Partitioning::RoundRobinBatch(_))
            && input.output_ordering().is_none()
    } else if let Some(sort) = plan.downcast_ref::<SortExec>() {
        is_divided && sort.preserve_partitioning()
    } else {
        let by_row =
            plan.is::<ProjectionExec>() || plan.is::<FilterExec>() || plan.is::<LocalLimitExec>();
        by_row && (is_divided || plan.fetch().is_none())
    }
}

/// Changes are few beside a table's rows, so the workers find them and the coordinator pairs them.
fn pairs_changes(operator: &OperatorExec) -> bool {
    (operator.operation() as &dyn std::any::Any).is::<PairedChanges>()
}

/// Has each worker run a temporal operator for some of its keys.
fn distribute_operator(
    operator: &OperatorExec,
    mut inputs: Vec<Stage>,
    workers: &WorkerList,
) -> Result<Stage> {
    let mut operator = Arc::new(operator.clone());
    encode_plan(operator.as_ref())?;
    if let Some([partial, combined]) = operator.in_two_stages()? {
        inputs[0].plan = with_inputs(&(partial as Plan), vec![Arc::clone(&inputs[0].plan)])?;
        operator = combined;
    }
    // Rows that agree in all keys agree in some, so a key that cannot be sent is left out.
    let keys =
        operator.sides().iter().map(OperatorInput::input_keys).collect::<Result<Vec<_>>>()?;
    let can_be_sent = |&at: &usize| {
        inputs.iter().zip(&keys).all(|(input, keys)| can_shuffle(&input.plan, &keys[at]))
    };
    let sent: Vec<_> = (0..keys[0].len()).filter(can_be_sent).collect();
    let shuffled = inputs.into_iter().zip(&keys).map(|(input, keys)| {
        input.shuffled(sent.iter().map(|&at| Arc::clone(&keys[at])).collect())
    });
    let shuffled = shuffled.collect::<Result<_>>()?;
    Ok(Stage {
        plan: with_inputs(&(operator as Plan), shuffled)?,
        tasks: workers.up.len().max(MIN_TASKS),
    })
}

struct RemoteTable<'a> {
    remote: &'a RemotePartitions,
    parts: &'a TablePartitions,
}

impl<'a> RemoteTable<'a> {
    fn of(table: &'a Snapshot) -> Option<Self> {
        let remote = table.remote()?;
        Some(Self { remote, parts: remote.origin.downcast_ref()? })
    }

    fn partition_read(
        &self,
        work: WorkerTask,
        details: Details,
        mut is_wanted: impl FnMut(&PartitionStats) -> bool,
    ) -> PartitionRead<'a> {
        let RemotePartitions { partitions, period, .. } = self.remote;
        let wanted =
            (0..partitions.len()).filter(|&number| is_wanted(&partitions[number])).collect();
        PartitionRead { table: self.parts, wanted, period: *period, work, outputs: 1, details }
    }

    fn scan(&self, scan: &ScanExec, workers: &WorkerList) -> Result<Stage> {
        let mut missing = scan.limit().unwrap_or(usize::MAX);
        let is_wanted = |partition: &PartitionStats| match scan.lookup() {
            Some(lookup) => !lookup.rules_out(partition),
            None => {
                let is_needed = missing > 0;
                missing = missing.saturating_sub(partition.rows);
                is_needed
            }
        };
        let partition_read =
            self.partition_read(WorkerTask::Scan(scan.clone()), scan.details(), is_wanted);
        let outputs = scan.properties().partitioning.partition_count();
        Stage::over_partitions(PartitionRead { outputs, ..partition_read }, workers)
    }

    fn window(&self, window: &BitemporalWindowExec, workers: &WorkerList) -> Result<Plan> {
        let WindowQuery { path, steps, .. } = window.query();
        // Changes are relative to the step before.
        let hull = (!steps.is_empty()).then(|| path.hull(steps.start.saturating_sub(1)..steps.end));
        let merged = window.in_parts(|parts| {
            let work = WorkerTask::Window(BitemporalWindowExec::new(parts.query.clone(), true));
            let is_wanted =
                |partition: &PartitionStats| hull.is_some_and(|hull| partition.extent.meets(&hull));
            let partition_read = self.partition_read(work, Details::default(), is_wanted);
            Stage::over_partitions(partition_read, workers)?.merged(Some(parts.order.clone()))
        });
        Ok(Arc::new(merged?))
    }
}

//! Plans that run on the workers, and the network boundaries above them.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr};
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use datafusion_bitemporal::internal::TablePartitions;
use datafusion_bitemporal_physical::Details;
use datafusion_distributed::{
    DistributedLeafExec, NetworkBoundaryExt, NetworkCoalesceExec, NetworkShuffleExec,
    SessionStateBuilderExt,
};
use url::Url;

use super::members::WorkerList;
use crate::codec::encode_plan;
use crate::plans::{GuardExec, PartitionSet, PartitionTaskExec, Plan, WorkerTask, with_inputs};

/// `datafusion-distributed` runs a stage of one task on the coordinator.
pub(super) const MIN_TASKS: usize = 2;

/// A plan of which each task runs a copy.
#[derive(Debug)]
pub(super) struct Stage {
    pub plan: Plan,
    pub tasks: usize,
}

/// A job, and the partitions that it needs.
pub(super) struct PartitionRead<'a> {
    pub table: &'a TablePartitions,
    /// The partitions' places in the table.
    pub wanted: Vec<usize>,
    pub period: usize,
    pub work: WorkerTask,
    pub outputs: usize,
    pub details: Details,
}

impl Stage {
    /// Gives each worker a task for the partitions that it holds.
    pub fn over_partitions(partition_read: PartitionRead, workers: &WorkerList) -> Result<Self> {
        let PartitionRead { table, wanted, period, work, outputs, mut details } = partition_read;
        details.add("partitions", wanted.len());
        details.add("partitions_pruned", table.all.len() - wanted.len());
        let mut by_worker: Vec<_> = workers.up.iter().map(|worker| (worker, Vec::new())).collect();
        for number in wanted {
            by_worker[workers.holder(table.spec.table, number)].1.push(table.all[number].clone());
        }
        by_worker.retain(|(_, parts)| {
            !parts.is_empty() || matches!(work, WorkerTask::PartitionProfile { .. })
        });
        let spare = by_worker.first().map_or(&workers.up[0], |(worker, _)| worker);
        by_worker.resize(by_worker.len().max(MIN_TASKS), (spare, Vec::new()));

        let task = |worker: Option<&Url>, parts, details| -> Plan {
            let partitions = PartitionSet { spec: Arc::clone(&table.spec), period, parts, outputs };
            let mut task = PartitionTaskExec::new(partitions, work.clone());
            (task.worker, task.details) = (worker.cloned(), details);
            Arc::new(task)
        };
        let tasks = by_worker.into_iter().map(|(worker, parts)| {
            let mut details = details.clone();
            details.add("worker", worker);
            details.add("its_partitions", parts.len());
            task(Some(worker), parts, details)
        });
        let (tasks, whole): (Vec<_>, _) = (tasks.collect(), task(None, Vec::new(), details));
        encode_plan(whole.as_ref())?;
        Ok(Self { tasks: tasks.len(), plan: Arc::new(DistributedLeafExec::try_new(whole, tasks)?) })
    }

    /// Every output of every task, on the coordinator.
    pub fn outputs(self) -> Result<Plan> {
        Ok(Arc::new(NetworkCoalesceExec::try_new(Arc::new(GuardExec(self.plan)), self.tasks, 1)?))
    }

    /// Every task's rows as one output on the coordinator, in `order` if each task's outputs are.
    pub fn merged(self, order: Option<LexOrdering>) -> Result<Plan> {
        Ok(match order {
            Some(order) => Arc::new(SortPreservingMergeExec::new(order, self.outputs()?)),
            None => Arc::new(CoalescePartitionsExec::new(self.outputs()?)),
        })
    }

    /// The input of another stage, in which one task gets all the rows with equal `keys`.
    pub fn shuffled(self, keys: Vec<Arc<dyn PhysicalExpr>>) -> Result<Plan> {
        let keys = if keys.is_empty() { vec![lit(0)] } else { keys };
        let by_key =
            RepartitionExec::try_new(Arc::new(GuardExec(self.plan)), Partitioning::Hash(keys, 1))?;
        Ok(Arc::new(NetworkShuffleExec::try_new(Arc::new(by_key), self.tasks)?))
    }
}

/// The worker for each task of a stage: the one that holds its partitions, or else any that is up.
pub(super) fn route(stage: &Plan, tasks: usize, workers: WorkerList) -> Result<Vec<Url>> {
    let mut holders = Vec::new();
    stage.apply(|plan| {
        let by_worker =
            plan.downcast_ref::<DistributedLeafExec>().into_iter().flat_map(|it| it.variants());
        holders.extend(by_worker.filter_map(|partitions| {
            partitions.downcast_ref::<PartitionTaskExec>()?.worker.clone()
        }));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(if holders.is_empty() {
        workers.up.into_iter().cycle().take(tasks).collect()
    } else {
        holders
    })
}

#[derive(Debug)]
struct FixedPlanner(Plan);

#[async_trait]
impl QueryPlanner for FixedPlanner {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Plan> {
        Ok(Arc::clone(&self.0))
    }
}

/// Has `datafusion-distributed` run the stages in `plan`. One with none is kept from it, as it
/// would send the workers scans of files that only the coordinator may have.
pub(super) async fn distributed(plan: Plan, session: &dyn Session) -> Result<Plan> {
    if !plan.exists(|node| Ok(node.is_network_boundary()))? {
        return Ok(plan);
    }
    let one_output = |plan: &Plan| match plan.output_partitioning().partition_count() {
        1 => Arc::clone(plan),
        _ => Arc::new(CoalescePartitionsExec::new(Arc::clone(plan))),
    };
    let plan = match plan.downcast_ref::<AnalyzeExec>() {
        Some(analyze) => with_inputs(&plan, vec![one_output(analyze.input())])?,
        None => one_output(&plan),
    };
    let builder = SessionStateBuilder::new().with_query_planner(Arc::new(FixedPlanner(plan)));
    let planner = builder.with_distributed_planner().query_planner().take();
    let planner =
        planner.ok_or_else(|| internal_datafusion_err!("there is no distributed planner"))?;
    planner.create_physical_plan(&LogicalPlan::default(), session).await
}

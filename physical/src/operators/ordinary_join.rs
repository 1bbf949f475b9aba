//! Runs DataFusion's own join after all, where that is the faster one.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::stats::Precision;
use datafusion::common::{JoinType, Result};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::{ExecutionPlan, Partitioning, collect_partitioned};

use super::shelf::key_hashes;
use crate::projection::evaluate_all;

/// Sorting a row costs about as much as testing this many pairs, in a hash join and in a nested loop.
const PAIRS_PER_SORT: [usize; 2] = [8, 32];
/// The sweep holds both inputs, and about as much again while it works.
const MEMORY_FACTOR: usize = 4;

type Plan = Arc<dyn ExecutionPlan>;
type Keys = Vec<Arc<dyn PhysicalExpr>>;

/// An inner hash join or nested loop join with a filter.
#[derive(Debug)]
pub(super) struct OrdinaryJoin {
    plan: Plan,
    pub keys: [Keys; 2],
    pub filter: JoinFilter,
    pub projection: Option<Vec<usize>>,
    pub rows: Precision<usize>,
    input_bytes: Option<usize>,
}

pub(super) enum Choice {
    Sweep(Vec<Plan>),
    Ordinary(Plan),
}

impl OrdinaryJoin {
    pub fn of(plan: &Plan) -> Option<Self> {
        let (kind, keys, filter, projection) = match plan.downcast_ref::<HashJoinExec>() {
            Some(join)
                if join.null_equality() != datafusion::common::NullEquality::NullEqualsNothing =>
            {
                return None;
            }
            Some(join) => {
                let (left, right) = join.on().iter().cloned().unzip();
                (join.join_type(), [left, right], join.filter()?, &join.projection)
            }
            None => {
                let join = plan.downcast_ref::<NestedLoopJoinExec>()?;
                (join.join_type(), Default::default(), join.filter()?, join.projection())
            }
        };
        if *kind != JoinType::Inner || plan.fetch().is_some() {
            return None;
        }
        let statistics = |plan: &Plan| {
            StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new()).ok()
        };
        let bytes = |input: &Plan| statistics(input)?.total_byte_size.get_value().copied();
        Some(Self {
            plan: Arc::clone(plan),
            keys,
            filter: filter.clone(),
            projection: projection.as_deref().map(<[_]>::to_vec),
            rows: statistics(plan)?.num_rows.to_inexact(),
            input_bytes: plan.children().into_iter().map(bytes).sum(),
        })
    }

    /// Reads the left input, which either join would hold, and sees how many of its rows a right
    /// row would be tested against.
    pub async fn choose(
        &self,
        mut inputs: Vec<Plan>,
        context: &Arc<TaskContext>,
    ) -> Result<Choice> {
        let pool = context.memory_pool();
        if let MemoryLimit::Finite(limit) = pool.memory_limit()
            && self
                .input_bytes
                .is_none_or(|bytes| bytes > limit.saturating_sub(pool.reserved()) / MEMORY_FACTOR)
        {
            return self.over(inputs, context).map(Choice::Ordinary);
        }
        let left = collect_partitioned(Arc::clone(&inputs[0]), Arc::clone(context)).await?;
        let is_crowded =
            self.rows_per_key(&left)? >= PAIRS_PER_SORT[usize::from(self.keys[0].is_empty())];
        inputs[0] = MemorySourceConfig::try_new_exec(&left, inputs[0].schema(), None)?;
        if is_crowded {
            Ok(Choice::Sweep(inputs))
        } else {
            self.over(inputs, context).map(Choice::Ordinary)
        }
    }

    /// From a sample of the keys, if there are many rows.
    fn rows_per_key(&self, left: &[Vec<RecordBatch>]) -> Result<usize> {
        const SAMPLE: usize = 1 << 14;
        let all: usize = left.iter().flatten().map(RecordBatch::num_rows).sum();
        let mask = (all / SAMPLE).next_power_of_two() as u64 - 1;
        let (mut rows, mut keys) = (0, HashSet::new());
        for batch in left.iter().flatten() {
            let hashes = key_hashes(&evaluate_all(&self.keys[0], batch)?, batch.num_rows())?;
            for hash in hashes.into_iter().filter(|hash| hash & mask == 0) {
                rows += 1;
                keys.insert(hash);
            }
        }
        // A sample with no key in it means that there are few.
        Ok(if keys.is_empty() { all } else { rows / keys.len() })
    }

    /// The join over other inputs, which are distributed as it needs.
    fn over(&self, inputs: Vec<Plan>, context: &TaskContext) -> Result<Plan> {
        let whole_left = Arc::new(CoalescePartitionsExec::new(Arc::clone(&inputs[0])));
        let Some(join) = self.plan.downcast_ref::<HashJoinExec>() else {
            let (filter, projection) = (Some(self.filter.clone()), self.projection.clone());
            let right = Arc::clone(&inputs[1]);
            return Ok(Arc::new(NestedLoopJoinExec::try_new(
                whole_left,
                right,
                filter,
                &JoinType::Inner,
                projection,
            )?));
        };
        let by_key = |(input, keys): (Plan, &Keys)| -> Result<Plan> {
            let partitions =
                Partitioning::Hash(keys.clone(), context.session_config().target_partitions());
            Ok(Arc::new(RepartitionExec::try_new(input, partitions)?))
        };
        let inputs = match join.partition_mode() {
            PartitionMode::Partitioned => {
                inputs.into_iter().zip(&self.keys).map(by_key).collect::<Result<_>>()?
            }
            _ => vec![whole_left as Plan, Arc::clone(&inputs[1])],
        };
        join.builder().reset_state().with_new_children(inputs)?.recompute_properties().build_exec()
    }
}

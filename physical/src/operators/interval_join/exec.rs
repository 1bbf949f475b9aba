//! The plan of an interval join.

use std::fmt::{self, Formatter};
use std::sync::{Arc, OnceLock};

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::limit::LimitStream;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet, Time,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, ChildrenPropertiesMode, DisplayAs, DisplayFormatType, ExecutionPlan,
    ExecutionPlanProperties, InputDistributionRequirements, PlanProperties, ReplaceChildrenOptions,
    StatisticsArgs,
};
use datafusion_bitemporal_table::{blocking, has_narrow_keys};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};

use super::Plan;
use super::build::{BuildSide, PAIRS_PER_SORT};
use super::condition::Condition;
use super::probe::{Probe, Prober};
use super::resume::{Batches, ResumeExec};

/// The indexed left input, or `None` if DataFusion's join is to run after all.
type Built = Option<Arc<BuildSide>>;
type SharedBuild = Shared<BoxFuture<'static, Result<Built, Arc<DataFusionError>>>>;

/// Stands in for one of DataFusion's inner joins, with the same inputs, partitions and order.
///
/// Like that join, it holds the left input and streams the right. It indexes the left rows by key
/// and interval, so that a right row meets only those that it overlaps. If there are too few rows
/// for that to pay, or too little memory, it hands what it has read to the join that it replaced.
#[derive(Clone, Debug)]
pub(super) struct IntervalJoinExec {
    join: Plan,
    condition: Arc<Condition>,
    left: ResumeExec,
    right: ResumeExec,
    /// `join` over `left` and `right`.
    fallback: Plan,
    /// The left input, where all partitions share one.
    shared: Arc<OnceLock<SharedBuild>>,
    metrics: ExecutionPlanMetricsSet,
}

fn with_inputs(join: &Plan, inputs: Vec<Plan>) -> Result<Plan> {
    let options = ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute);
    Arc::clone(join).replace_children(inputs, options)
}

impl IntervalJoinExec {
    pub fn instead_of(join: &Plan) -> Result<Option<Self>> {
        Condition::of(join)?.map(|it| Self::new(Arc::clone(join), Arc::new(it))).transpose()
    }

    fn new(join: Plan, condition: Arc<Condition>) -> Result<Self> {
        let [left, right] = [0, 1].map(|side| ResumeExec::new(join.children()[side]));
        let fallback = with_inputs(&join, vec![Arc::new(left.clone()), Arc::new(right.clone())])?;
        let (shared, metrics) = Default::default();
        Ok(Self { join, condition, left, right, fallback, shared, metrics })
    }

    /// Reads one partition of the left input, and indexes it or puts it back.
    fn build(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
        time: Time,
    ) -> impl Future<Output = Result<Built>> + use<> {
        /// Sorting this many rows takes a few milliseconds.
        const FEW_ROWS: usize = 1 << 16;
        let (left, right) = (self.left.clone(), self.right.clone());
        let (condition, consumer) = (Arc::clone(&self.condition), MemoryConsumer::new(self.name()));
        let can_look_ahead =
            condition.left.keys.is_empty() && !right.properties().boundedness.is_unbounded();
        let has_filter = self.publishes_filter();
        async move {
            let pool = Arc::clone(context.memory_pool());
            let (memory, mut counter) = (consumer.register(&pool), RecordBatchMemoryCounter::new());
            let (mut input, mut read, mut rows) =
                (left.restart(partition, &context)?, Vec::new(), 0);
            while let Some(batch) = input.try_next().await? {
                let fits = memory.try_grow(counter.count_batch(&batch)).is_ok();
                rows += batch.num_rows();
                read.push(batch);
                if !fits {
                    left.put_back(partition, read, input);
                    return Ok(None);
                }
            }
            let is_worthwhile = !can_look_ahead
                || rows <= FEW_ROWS
                || right.has_rows(PAIRS_PER_SORT, &context).await?;
            let index = move || {
                let _timer = time.timer();
                let built = match is_worthwhile {
                    true => BuildSide::new(&mut read, &condition.left, memory, pool.as_ref())?,
                    false => None,
                };
                let distinct = built.iter().filter(|_| has_filter);
                read.extend(distinct.map(|built| built.distinct_rows().clone()));
                left.put_back(partition, read, stream::empty());
                Ok(built.map(Arc::new))
            };
            blocking(index).await
        }
    }

    /// Whether the join tells the scan of its right input which keys it has.
    fn publishes_filter(&self) -> bool {
        !self.join.dynamic_expressions_produced().is_empty()
    }

    async fn run(
        self,
        partition: usize,
        fallback: SendableRecordBatchStream,
        context: Arc<TaskContext>,
        time: Time,
    ) -> Result<Batches> {
        let mode = self.join.downcast_ref::<HashJoinExec>().map(HashJoinExec::partition_mode);
        let build = |partition| self.build(partition, Arc::clone(&context), time.clone());
        let built = if mode == Some(&PartitionMode::Partitioned) {
            build(partition).await?
        } else {
            let shared = self.shared.get_or_init(|| build(0).map_err(Arc::new).boxed().shared());
            shared.clone().await.map_err(DataFusionError::Shared)?
        };
        let Some(left) = built else {
            MetricBuilder::new(&self.metrics).counter("ordinary_joins", partition).add(1);
            return Ok(fallback.boxed());
        };
        let right = if self.publishes_filter() {
            let right = self.right.restart(partition, &context)?;
            // Given one left row for each key and no right ones, it does that and nothing else.
            self.right.put_back(partition, Vec::new(), stream::empty());
            fallback.try_for_each(|_| std::future::ready(Ok(()))).await?;
            right
        } else {
            self.right.resume(partition, &context)?
        };

        let is_ordered = |input: &&Plan| input.output_ordering().is_some();
        let prober = Arc::new(Prober {
            left,
            condition: Arc::clone(&self.condition),
            batch_size: context.session_config().batch_size(),
            keeps_left_order: self.maintains_input_order()[1]
                && self.children().iter().all(is_ordered),
            may_reorder: !is_ordered(&self.children()[1])
                && !self.right.properties().boundedness.is_unbounded()
                && !self.right.schema().fields().iter().any(|it| has_narrow_keys(it.data_type())),
        });
        let pairs = prober.blocks(right).map(move |batch| {
            let (_timer, time) = (time.timer(), time.clone());
            let mut probe = Probe::new(Arc::clone(&prober), batch?)?;
            let batches = std::iter::from_fn(move || {
                let _timer = time.timer();
                probe.next()
            });
            Ok::<_, DataFusionError>(stream::iter(batches))
        });
        let pairs = cooperative(RecordBatchStreamAdapter::new(self.schema(), pairs.try_flatten()));
        Ok(pairs.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).boxed())
    }
}

impl DisplayAs for IntervalJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        self.condition.details().write(self.name(), format, f)
    }
}

impl ExecutionPlan for IntervalJoinExec {
    fn name(&self) -> &str {
        "BitemporalIntervalJoinExec"
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        // The partitions of a hash join wait for each other's keys, unless their streams are dropped.
        let fallback = self.fallback.execute(partition, Arc::clone(&context))?;
        let baseline = BaselineMetrics::new(&self.metrics, partition);
        let run =
            self.clone().run(partition, fallback, context, baseline.elapsed_compute().clone());
        let batches = RecordBatchStreamAdapter::new(self.schema(), stream::once(run).try_flatten());
        Ok(Box::pin(LimitStream::new(Box::pin(batches), 0, self.fetch(), baseline)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(with_inputs(&self.join, inputs)?, Arc::clone(&self.condition))?))
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        Ok(Arc::new(Self::new(Arc::clone(&self.join).reset_state()?, Arc::clone(&self.condition))?))
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.join.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.join.children()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.join.input_distribution_requirements()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        self.join.maintains_input_order()
    }

    fn fetch(&self) -> Option<usize> {
        self.join.fetch()
    }

    fn dynamic_expressions_produced(&self) -> Vec<Arc<dyn PhysicalExpr>> {
        self.join.dynamic_expressions_produced()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.join.apply_expressions(visit)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.join.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.join.statistics_from_inputs(inputs, args)
    }
}

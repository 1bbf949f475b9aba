//! An input that one reader starts, and another takes over.

use std::collections::HashMap;
use std::fmt::{self, Debug, Formatter};
use std::sync::{Arc, Mutex, MutexGuard};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_bitemporal_table::lock;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};

use super::Plan;

pub(super) type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Gives for each partition the rows that were put back, or else its input's own. It looks only
/// when it is first polled, so rows may be put back after it is executed.
#[derive(Clone)]
pub(super) struct ResumeExec {
    input: Plan,
    started: Arc<Mutex<HashMap<usize, Batches>>>,
}

impl ResumeExec {
    pub fn new(input: &Plan) -> Self {
        Self { input: Arc::clone(input), started: Arc::default() }
    }

    /// Reads `partition` from its beginning, and drops what an earlier run left of it.
    pub fn restart(&self, partition: usize, context: &Arc<TaskContext>) -> Result<Batches> {
        self.started().remove(&partition);
        Ok(self.input.execute(partition, Arc::clone(context))?.fuse().boxed())
    }

    pub fn resume(&self, partition: usize, context: &Arc<TaskContext>) -> Result<Batches> {
        let started = self.started().remove(&partition);
        started.map_or_else(|| self.restart(partition, context), Ok)
    }

    fn started(&self) -> MutexGuard<'_, HashMap<usize, Batches>> {
        lock(&self.started)
    }

    /// Makes the next reader of `partition` get `read`, and then `rest`.
    pub fn put_back(
        &self,
        partition: usize,
        read: Vec<RecordBatch>,
        rest: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    ) {
        let all = stream::iter(read).map(Ok).chain(rest).boxed();
        self.started().insert(partition, all);
    }

    /// Whether there are `wanted` rows in all. What it reads to find out is put back.
    pub async fn has_rows(&self, wanted: usize, context: &Arc<TaskContext>) -> Result<bool> {
        let partitions = 0..self.properties().partitioning.partition_count();
        let mut inputs =
            partitions.map(|at| self.restart(at, context)).collect::<Result<Vec<_>>>()?;
        let (mut read, mut rows) = (vec![Vec::new(); inputs.len()], 0);
        let numbered = inputs.iter_mut().enumerate();
        let mut all =
            stream::select_all(numbered.map(|(at, it)| it.map_ok(move |batch| (at, batch))));
        while rows < wanted
            && let Some((partition, batch)) = all.try_next().await?
        {
            rows += batch.num_rows();
            read[partition].push(batch);
        }
        drop(all);
        for (partition, (read, rest)) in read.into_iter().zip(inputs).enumerate() {
            self.put_back(partition, read, rest);
        }
        Ok(rows >= wanted)
    }
}

impl Debug for ResumeExec {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.debug_struct(self.name()).field("input", &self.input).finish_non_exhaustive()
    }
}

impl DisplayAs for ResumeExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for ResumeExec {
    fn name(&self) -> &str {
        "BitemporalResumeExec"
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let this = self.clone();
        let batches = stream::once(async move { this.resume(partition, &context) }).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(&inputs[0])))
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }
}

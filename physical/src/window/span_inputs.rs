//! Cuts the path of a window that reads spans from a plan into chunks, each with a copy of the plan.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_err};
use datafusion::execution::memory_pool::MemoryPool;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion_bitemporal_table::Snapshot;

use super::chunking::longest_chunk;
use super::{SpansExec, WindowQuery};

/// Each chunk runs the whole plan again, so a long path gets longer chunks and not more of them.
const MAX_CHUNKS: u64 = 64;

/// A plan whose last two columns are spans, counted from the first of `steps`.
#[derive(Clone, Debug)]
pub(super) struct SpanInput {
    pub steps: Range<u64>,
    pub plan: Arc<dyn ExecutionPlan>,
}

/// With no `table` to estimate from, a chunk is as long as it can be, and a file is read once.
pub(super) fn span_inputs(
    query: &WindowQuery,
    plan: &Arc<dyn ExecutionPlan>,
    table: Option<&Snapshot>,
    pool: &dyn MemoryPool,
) -> Result<Vec<SpanInput>> {
    let Range { start: mut next, end } = query.steps;
    if end - next >= u32::MAX.into() {
        return plan_err!(
            "a window over a query or under a join has at most {} steps: use a longer slide",
            u32::MAX - 1
        );
    }
    let mut paths = vec![query.path.clone()];
    plan.apply(|node| {
        paths.extend(node.downcast_ref::<SpansExec>().and_then(SpansExec::unbound_path).cloned());
        Ok(TreeNodeRecursion::Continue)
    })?;

    let (least, mut inputs) = ((end - next).div_ceil(MAX_CHUNKS), Vec::new());
    while next < end {
        let fitting =
            table.map(|table| longest_chunk(query, table, pool, next, usize::MAX).0 as u64);
        let mut steps =
            query.chunk_start(next)..fitting.map_or(end, |it| end.min(next + it.max(least)));
        // A chunk may stop early, and those of two windows must end together.
        paths.iter().for_each(|path| steps = path.chunk(steps.clone()).steps());
        let wanted = query.step_filter.as_ref().filter(|_| !query.reads_changes());
        let wanted =
            wanted.and_then(|_| query.wanted_steps(&query.path.chunk(steps.clone()))).map(Arc::new);
        let bind = |node: Arc<dyn ExecutionPlan>| {
            let bound = node.downcast_ref::<SpansExec>().and_then(|spans| {
                Some(spans.bound(spans.unbound_path()?.chunk(steps.clone()), wanted.clone()))
            });
            Ok(bound.map_or(Transformed::no(node), |bound| Transformed::yes(Arc::new(bound) as _)))
        };
        let copy =
            if inputs.is_empty() { Arc::clone(plan) } else { reset_plan_states(Arc::clone(plan))? };
        let plan = copy.transform_up(bind).data()?;
        next = steps.end;
        inputs.push(SpanInput { steps, plan });
    }
    Ok(inputs)
}

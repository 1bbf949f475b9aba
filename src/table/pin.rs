//! Has a query read one snapshot of each table.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use datafusion_bitemporal_table::SnapshotSource;
use datafusion_bitemporal_udtf::nodes::{TableNode, node_of};

use super::sources::Pinned;
use super::{BitemporalTable, TravelNode};

/// Each scan takes its snapshot as it is planned, so a commit could fall between two scans of one table.
#[derive(Debug)]
pub(crate) struct PinSnapshots;

/// The table of ours that `plan` itself reads, if it is a leaf that does.
pub(crate) fn source_of(plan: &LogicalPlan) -> Option<Arc<dyn SnapshotSource>> {
    if let LogicalPlan::TableScan(scan) = plan {
        return Some(BitemporalTable::behind(&scan.source)?.source());
    }
    let indexed = node_of::<TableNode>(plan).map(|node| Arc::clone(&node.source));
    indexed.or_else(|| Some(node_of::<TravelNode>(plan)?.table.source()))
}

/// A leaf of which [`source_of`] knows, reading `source` instead.
fn with_source(mut leaf: LogicalPlan, source: Arc<dyn SnapshotSource>) -> Result<LogicalPlan> {
    if let Some(node) = node_of::<TableNode>(&leaf) {
        return TableNode::plan(source, node.name.clone());
    } else if let Some(mut node) = node_of::<TravelNode>(&leaf).cloned() {
        node.table.source = source;
        return Ok(node.into_plan());
    } else if let LogicalPlan::TableScan(scan) = &mut leaf
        && let Some(table) = BitemporalTable::behind(&scan.source)
    {
        scan.source = provider_as_source(Arc::new(BitemporalTable { source, ..table }));
    }
    Ok(leaf)
}

fn identity(source: &Arc<dyn SnapshotSource>) -> *const () {
    Arc::as_ptr(source).cast()
}

impl AnalyzerRule for PinSnapshots {
    fn name(&self) -> &str {
        "bitemporal_pin_snapshots"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let (mut seen, mut pins) = (Vec::new(), HashMap::new());
        plan.apply_with_subqueries(|node| {
            if let Some(table) = source_of(node).filter(|table| table.can_change()) {
                let id = identity(&table);
                if seen.contains(&id) {
                    pins.insert(id, Arc::new(Pinned { table, first_read: Default::default() }));
                }
                seen.push(id);
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        if pins.is_empty() {
            return Ok(plan);
        }
        plan.transform_up_with_subqueries(|node| {
            match source_of(&node).and_then(|table| pins.get(&identity(&table))) {
                Some(pinned) => with_source(node, Arc::clone(pinned) as _).map(Transformed::yes),
                None => Ok(Transformed::no(node)),
            }
        })
        .data()
    }
}

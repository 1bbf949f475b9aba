//! Has a query read one snapshot of each table.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use datafusion_bitemporal_physical::Source;
use datafusion_bitemporal_udtf::WindowTable;

use super::BitemporalTable;
use super::sources::Pinned;

/// Each scan takes its snapshot as it is planned, so a commit could fall between two scans of one table.
#[derive(Debug)]
pub(crate) struct PinSnapshots;

/// The provider that `plan` scans, and the versioned table behind it.
fn scanned(plan: &LogicalPlan) -> Option<(Arc<dyn TableProvider>, Arc<dyn Source>)> {
    let LogicalPlan::TableScan(scan) = plan else { return None };
    let provider = source_as_provider(&scan.source).ok()?;
    let source = match provider.downcast_ref::<BitemporalTable>() {
        Some(table) => table.source(),
        None => Arc::clone(provider.downcast_ref::<WindowTable>()?.source()),
    };
    source.is_versioned().then_some((provider, source))
}

fn identity(source: &Arc<dyn Source>) -> *const () {
    Arc::as_ptr(source).cast()
}

impl AnalyzerRule for PinSnapshots {
    fn name(&self) -> &str {
        "bitemporal_pin_snapshots"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let (mut seen, mut pins) = (Vec::new(), HashMap::new());
        plan.apply_with_subqueries(|node| {
            if let Some((_, table)) = scanned(node) {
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
        let pinned = |node: &LogicalPlan| -> Option<Arc<dyn TableProvider>> {
            let (provider, table) = scanned(node)?;
            let source = Arc::clone(pins.get(&identity(&table))?) as Arc<dyn Source>;
            Some(match provider.downcast_ref::<BitemporalTable>() {
                Some(table) => Arc::new(BitemporalTable { source, ..table.clone() }),
                None => Arc::new(provider.downcast_ref::<WindowTable>()?.with_source(source)),
            })
        };
        let pin = |node: LogicalPlan| match (pinned(&node), node) {
            (Some(provider), LogicalPlan::TableScan(mut scan)) => {
                scan.source = provider_as_source(provider);
                Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
            }
            (_, node) => Ok(Transformed::no(node)),
        };
        plan.transform_up_with_subqueries(pin).data()
    }
}

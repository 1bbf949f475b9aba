//! Has a query read one snapshot of each table.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use datafusion_bitemporal_table::SnapshotSource;
use datafusion_bitemporal_udtf::{Input, OperatorTable, WindowTable};

use super::BitemporalTable;
use super::sources::Pinned;

/// Each scan takes its snapshot as it is planned, so a commit could fall between two scans of one table.
#[derive(Debug)]
pub(crate) struct PinSnapshots;

/// Gives another source for a table, or `None` to keep it.
type Replace<'a> = &'a mut dyn FnMut(&Arc<dyn SnapshotSource>) -> Option<Arc<dyn SnapshotSource>>;

/// Offers `replace` each table of ours that `plan` reads.
fn replace_sources(plan: LogicalPlan, replace: Replace) -> Result<Transformed<LogicalPlan>> {
    plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::TableScan(mut scan) = node else { return Ok(Transformed::no(node)) };
        let other = source_as_provider(&scan.source)
            .ok()
            .map(|provider| replaced(provider.as_ref(), replace));
        let other =
            other.transpose()?.flatten().map(|other| scan.source = provider_as_source(other));
        Ok(Transformed::new_transformed(LogicalPlan::TableScan(scan), other.is_some()))
    })
}

fn replaced(
    provider: &dyn TableProvider,
    replace: Replace,
) -> Result<Option<Arc<dyn TableProvider>>> {
    if let Some(table) = provider.downcast_ref::<BitemporalTable>() {
        return Ok(replace(&table.source)
            .map(|source| Arc::new(BitemporalTable { source, ..table.clone() }) as _));
    }
    if let Some(window) = provider.downcast_ref::<WindowTable>() {
        return Ok(replace(window.source()).map(|source| Arc::new(window.with_source(source)) as _));
    }
    let Some(mut operator) = provider.downcast_ref::<OperatorTable>().cloned() else {
        return Ok(None);
    };
    for operand in &mut operator.operands {
        match &mut operand.input {
            Input::Table(source) => *source = replace(source).unwrap_or_else(|| Arc::clone(source)),
            Input::Query { plan, .. } => *plan = replace_sources(plan.clone(), replace)?.data,
        }
    }
    Ok(Some(Arc::new(operator)))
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
        let plan = replace_sources(plan, &mut |table| {
            let can_change = table.is_versioned() || table.snapshot().remote().is_some();
            if can_change && seen.contains(&identity(table)) {
                let pinned = Pinned { table: Arc::clone(table), first_read: Default::default() };
                pins.insert(identity(table), Arc::new(pinned) as Arc<dyn SnapshotSource>);
            }
            seen.push(identity(table));
            None
        })?;
        if pins.is_empty() {
            return Ok(plan.data);
        }
        replace_sources(plan.data, &mut |table| pins.get(&identity(table)).cloned()).data()
    }
}

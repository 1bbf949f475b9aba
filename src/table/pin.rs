//! Has a query read one snapshot of each table: its transaction's, if it is in one.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::FieldRef;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::AnalyzerRule;
use datafusion_bitemporal_table::SnapshotSource;
use datafusion_bitemporal_udtf::nodes::{TableNode, node_of};

use super::sources::{StatementSource, changed_columns};
use super::{BitemporalTable, TravelNode};
use crate::live::SqlTransaction;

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

/// A leaf of which [`source_of`] knows, reading `source` instead. A view or a prepared statement may be
/// older than an `ALTER TABLE`, so its columns are found again by name.
pub(crate) fn with_present_columns(
    mut leaf: LogicalPlan,
    source: Arc<dyn SnapshotSource>,
) -> Result<LogicalPlan> {
    let (planned, present) = (Arc::clone(leaf.schema()), Arc::clone(source.snapshot().schema()));
    let is_same = planned.fields() == present.fields();
    let place = |field: &FieldRef| {
        let context = || {
            changed_columns().context(format!(
                "a view or plan reads \"{}\", which its table has lost",
                field.name()
            ))
        };
        present.fields().iter().position(|other| other == field).ok_or_else(context)
    };
    let places = || planned.fields().iter().map(place).collect::<Result<Vec<_>>>();
    if let Some(node) = node_of::<TableNode>(&leaf) {
        // The call above has worked out where each column is.
        return if is_same {
            TableNode::plan(source, node.name.clone())
        } else {
            Err(changed_columns())
        };
    } else if let Some(node) = node_of::<TravelNode>(&leaf) {
        let rows =
            TravelNode::new(BitemporalTable { source, ..node.table.clone() }, node.name.clone())?
                .into_plan();
        return if is_same {
            Ok(rows)
        } else {
            LogicalPlanBuilder::from(rows).select(places()?)?.build()
        };
    } else if let LogicalPlan::TableScan(scan) = &mut leaf
        && let Some(table) = BitemporalTable::behind(&scan.source)
    {
        scan.source = provider_as_source(Arc::new(BitemporalTable { source, ..table }));
        scan.projection = if is_same { None } else { Some(places()?) };
    }
    Ok(leaf)
}

impl AnalyzerRule for PinSnapshots {
    fn name(&self) -> &str {
        "bitemporal_pin_snapshots"
    }

    fn analyze(&self, plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
        let identity = |source: &Arc<dyn SnapshotSource>| Arc::as_ptr(source).cast::<()>();
        // The input of a call is analysed again when the call is planned.
        let is_pinned = |source: &dyn SnapshotSource| (source as &dyn Any).is::<StatementSource>();
        let mut uses = HashMap::new();
        plan.apply_with_subqueries(|node| {
            if let Some(table) =
                source_of(node).filter(|it| it.can_change() && !is_pinned(it.as_ref()))
            {
                uses.entry(identity(&table)).or_insert((table, 0)).1 += 1;
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        if uses.is_empty() {
            return Ok(plan);
        }
        let transaction = SqlTransaction::open_in(options);
        let pin = |(id, (table, count))| {
            (id, Arc::new(StatementSource::new(table, count > 1, transaction.clone())))
        };
        let pins: HashMap<_, _> = uses.into_iter().map(pin).collect();
        plan.transform_up_with_subqueries(|node| {
            match source_of(&node).and_then(|table| pins.get(&identity(&table))) {
                Some(pinned) => {
                    with_present_columns(node, Arc::clone(pinned) as _).map(Transformed::yes)
                }
                None => Ok(Transformed::no(node)),
            }
        })
        .data()
    }
}

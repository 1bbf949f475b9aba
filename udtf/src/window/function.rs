//! Reads spans as the rows, the changes or the aggregates of each step.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, internal_datafusion_err, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion_bitemporal_physical::metadata_fields;
use datafusion_bitemporal_table::free_name;

use super::Spans;
use crate::aggregates::Aggregates;
use crate::nodes::{CallNode, TableFunction, node_of};
use crate::{Arguments, Constants};

/// The three window functions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WindowFunction {
    /// `window_rows`.
    Rows,
    /// `window_changes`.
    Changes,
    /// `window_aggregate`.
    Aggregate,
}

impl WindowFunction {
    /// All three.
    pub const ALL: [Self; 3] = [Self::Rows, Self::Changes, Self::Aggregate];

    /// The names of their arguments in SQL.
    pub const ARGUMENT_NAMES: &[&str] = &[
        "sys_start",
        "sys_range",
        "sys_slide",
        "sys_start_slide",
        "sys_closed",
        "sys_match",
        "sys_until",
        "app_start",
        "app_range",
        "app_slide",
        "app_start_slide",
        "app_closed",
        "app_match",
        "app_until",
        "ratio",
        "slides",
        "system_time",
        "application_time",
        "app_period",
        "time_zone",
        "month_end",
        "follow",
        "filter",
        "aggregates",
        "group_by",
    ];

    /// The two nodes of a call on `input`.
    pub fn call(
        self,
        mut arguments: Arguments,
        input: LogicalPlan,
        constants: Constants,
    ) -> Result<CallNode<Self>> {
        let own = Arguments {
            aggregates: std::mem::take(&mut arguments.aggregates),
            group_by: std::mem::take(&mut arguments.group_by),
            ..Arguments::default()
        };
        let spans = CallNode::new(Spans, arguments, vec![input], constants)?;
        CallNode::new(self, own, vec![spans.into_plan()], constants)
    }
}

/// A checked call of a [`WindowFunction`].
#[derive(Debug)]
pub struct CheckedWindow {
    /// The input's columns, but for the span.
    pub(super) rows: SchemaRef,
    pub(super) aggregates: Option<Aggregates>,
}

/// `change`, and then the columns of `rows`.
pub(crate) fn change_fields(rows: &Schema) -> Vec<FieldRef> {
    let name = free_name("change", |name| rows.index_of(name).is_ok());
    let change = Arc::new(Field::new(name, DataType::Int64, false));
    [change].into_iter().chain(rows.fields().iter().cloned()).collect()
}

/// The spans that a window's `input` is made from, left to right. The first has the window's path.
pub(super) fn all_spans(input: &LogicalPlan) -> Vec<&CallNode<Spans>> {
    let mut found = Vec::new();
    let _ = input.apply(|node| {
        found.extend(node_of::<CallNode<Spans>>(node));
        // What lies below any call is that call's own.
        Ok(if matches!(node, LogicalPlan::Extension(_)) {
            TreeNodeRecursion::Jump
        } else {
            TreeNodeRecursion::Continue
        })
    });
    found
}

/// The node that has the path of the window above `input`.
pub(super) fn spans_of(input: &LogicalPlan) -> Result<&CallNode<Spans>> {
    all_spans(input)
        .into_iter()
        .next()
        .ok_or_else(|| internal_datafusion_err!("a window has lost its spans"))
}

impl TableFunction for WindowFunction {
    type Checked = CheckedWindow;

    fn name(self) -> &'static str {
        match self {
            Self::Rows => "window_rows",
            Self::Changes => "window_changes",
            Self::Aggregate => "window_aggregate",
        }
    }

    fn check(
        self,
        arguments: &Arguments,
        inputs: &[LogicalPlan],
    ) -> Result<(CheckedWindow, Vec<FieldRef>)> {
        let fields = inputs[0].schema().fields();
        let rows = Arc::new(Schema::new(fields[..fields.len() - 2].to_vec()));
        let lists = [("aggregates", &arguments.aggregates), ("group_by", &arguments.group_by)];
        let aggregates = match (self, lists.iter().find(|(_, list)| !list.is_empty())) {
            (Self::Aggregate, _) => {
                let columns = DFSchema::try_from(Arc::clone(&rows))?;
                let mut aggregates =
                    Aggregates::new(&arguments.group_by, &arguments.aggregates, &columns)?;
                aggregates.keeps_empty_steps = !arguments.skips_empty_steps;
                Some(aggregates)
            }
            (_, Some((name, _))) => {
                return plan_err!("{} takes no {name}: use window_aggregate", self.name());
            }
            (_, None) => None,
        };
        let body = match &aggregates {
            Some(aggregates) => aggregates.fields.clone(),
            None if self == Self::Changes => change_fields(&rows),
            None => rows.fields().to_vec(),
        };
        let is_taken = |name: &str| body.iter().any(|field| field.name() == name);
        let metadata = metadata_fields(&spans_of(&inputs[0])?.checked.layout, is_taken);
        Ok((
            CheckedWindow { rows, aggregates },
            metadata.map(Arc::new).into_iter().chain(body).collect(),
        ))
    }

    fn check_values(_: &CallNode<Self>, _: Constants) -> Result<()> {
        Ok(())
    }
}

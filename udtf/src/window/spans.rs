//! The rows of an input, each with the steps at which it is in a window.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{DFSchema, Result, plan_datafusion_err};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion_bitemporal_physical::Details;
use datafusion_bitemporal_table::{Layout, free_name};

use crate::arguments::{choose_period, resolve_path};
use crate::expressions::typed_filter;
use crate::nodes::{CallNode, TableFunction, TableNode, node_of};
use crate::{Arguments, Constants};

/// Has a window's path and its `filter`. Its columns are the input's, then the first step at which
/// a row is in the window, and then the first at which it no longer is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spans;

/// A checked call of [`Spans`].
#[derive(Debug)]
pub struct CheckedSpans {
    pub(super) layout: Layout,
    pub(super) filter: Option<Expr>,
}

fn table_of(inputs: &[LogicalPlan]) -> Result<&TableNode> {
    node_of(&inputs[0]).ok_or_else(|| match &inputs[0] {
        LogicalPlan::TableScan(scan) => plan_datafusion_err!(
            "'{}' is not a bitemporal table: load its rows with CREATE EXTERNAL TABLE .. STORED AS BITEMPORAL",
            scan.table_name
        ),
        _ => plan_datafusion_err!("the input is a query, not a bitemporal table: name the table itself, and use filter to narrow it"),
    })
}

impl CallNode<Spans> {
    /// The indexed table that it reads.
    pub(super) fn table(&self) -> Result<&TableNode> {
        table_of(&self.inputs)
    }
}

impl TableFunction for Spans {
    type Checked = CheckedSpans;

    fn name(self) -> &'static str {
        "window_spans"
    }

    fn check(
        self,
        arguments: &Arguments,
        inputs: &[LogicalPlan],
    ) -> Result<(CheckedSpans, Vec<FieldRef>)> {
        let layout =
            choose_period(arguments, table_of(inputs)?.source.snapshot())?.layout().clone();
        let rows = inputs[0].schema().inner();
        let columns = DFSchema::try_from(Arc::clone(rows))?;
        let filter =
            arguments.inputs[0].filter.clone().map(|it| typed_filter(it, &columns)).transpose()?;
        let span = ["enter", "exit"].map(|name| {
            Arc::new(Field::new(
                free_name(name, |name| rows.index_of(name).is_ok()),
                DataType::UInt32,
                false,
            ))
        });
        Ok((CheckedSpans { layout, filter }, rows.fields().iter().cloned().chain(span).collect()))
    }

    fn check_values(call: &CallNode<Self>, constants: Constants) -> Result<()> {
        let source = &call.table()?.source;
        let snapshot = choose_period(&call.arguments, source.snapshot())?;
        resolve_path(&call.arguments, source, &snapshot, constants, Details::default()).map(drop)
    }
}

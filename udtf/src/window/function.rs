//! Reads spans as the rows, the changes or the aggregates of each step.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::common::{Column, DFSchema, Result, internal_datafusion_err, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{
    BitemporalWindowExec, MetadataColumn, Output, StepContents, WindowQuery, metadata_fields,
};
use datafusion_bitemporal_table::{Projection, free_name};

use super::Spans;
use super::steps::{step_tests, wanted_steps};
use crate::aggregates::Aggregates;
use crate::arguments::{ResolvedPath, choose_period, resolve_path};
use crate::expressions::{can_evaluate, columns_read, predicate};
use crate::nodes::{CallNode, Executable, ScanRequest, TableFunction, node_of};
use crate::{Arguments, Constants, Settings};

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
        "app_period",
        "time_zone",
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
    rows: SchemaRef,
    aggregates: Option<Aggregates>,
}

/// `change`, and then the columns of `rows`.
pub(crate) fn change_fields(rows: &Schema) -> Vec<FieldRef> {
    let name = free_name("change", |name| rows.index_of(name).is_ok());
    let change = Arc::new(Field::new(name, DataType::Int64, false));
    [change].into_iter().chain(rows.fields().iter().cloned()).collect()
}

/// The node that has the window's path.
pub(super) fn spans_of(input: &LogicalPlan) -> Result<&CallNode<Spans>> {
    node_of(input).ok_or_else(|| internal_datafusion_err!("a window has lost its spans"))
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

impl CheckedWindow {
    /// `test`, which is over the result, as a test of the input's rows, if it is one.
    fn over_rows(&self, test: &Expr) -> Option<Expr> {
        let is_own = |column: &Column| self.rows.index_of(&column.name).is_ok();
        match &self.aggregates {
            Some(aggregates) => aggregates.over_rows(test),
            None => test.column_refs().into_iter().all(is_own).then(|| test.clone()),
        }
    }
}

#[async_trait]
impl Executable for WindowFunction {
    // DataFusion's own filter would merge the batches of different steps.
    fn takes(_: &CallNode<Self>, filter: &Expr) -> bool {
        can_evaluate(filter)
    }

    async fn plan(
        call: &CallNode<Self>,
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let ScanRequest { session, output, filters, limit, mut details } = request;
        let (spans, result) =
            (spans_of(&call.inputs[0])?.evaluated(session).await?, call.columns());
        let (table, rows) = (spans.table()?, &call.checked.rows);
        let snapshot = choose_period(&spans.arguments, table.source.latest().await?)?;
        details.add("table", table.name.to_quoted_string());
        let ResolvedPath { path, follow, mut details } = resolve_path(
            &spans.arguments,
            &table.source,
            &snapshot,
            Constants::of(session),
            details,
        )?;

        let (mut before, mut after) = (Vec::from_iter(spans.checked.filter.clone()), Vec::new());
        for test in filters {
            match call.checked.over_rows(test) {
                Some(test) => before.push(test),
                None => after.push(test.clone()),
            }
        }
        details.add_list("filter", before.iter().map(Expr::human_display));
        details.add_list("result_filter", after.iter().map(Expr::human_display));

        let mut needed = columns_read(result, &after)?;
        needed.extend(output.columns());
        let supplied: Vec<usize> = needed.range(MetadataColumn::ALL.len()..).copied().collect();
        let wanted: Vec<usize> =
            supplied.iter().map(|column| column - MetadataColumn::ALL.len()).collect();
        let reader = match (&call.checked.aggregates, call.function) {
            (Some(aggregates), _) => StepContents::Aggregates(aggregates.aggregation(
                session,
                rows,
                &wanted,
                &mut details,
            )?),
            (_, Self::Changes) => {
                StepContents::Changes(Projection::new(&Schema::new(change_fields(rows)), wanted)?)
            }
            _ => StepContents::Rows(Projection::new(rows, wanted)?),
        };
        let query = WindowQuery {
            steps: wanted_steps(&path, snapshot.layout(), result, &after)?,
            step_filter: predicate(session, result, step_tests(result, &after))?,
            path,
            follow,
            filter: predicate(session, rows, before)?,
            reader,
            output: Output {
                columns: output,
                filter: predicate(session, result, after)?,
                supplied,
            },
            limit,
            details,
            snapshot,
        };
        Ok(Arc::new(BitemporalWindowExec::new(
            query,
            Settings::of(session.config_options()).pack_steps,
        )))
    }
}

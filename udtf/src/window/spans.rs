//! The rows of an input, each with the steps at which it is in a window.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::{ExecutionPlanProperties, execute_stream};
use datafusion_bitemporal_index::{Bounds, PerAxis, Tuning};
use datafusion_bitemporal_physical::{AxisColumns, Details, finite_times};
use datafusion_bitemporal_table::{FIRST_PERIOD, Layout, Snapshot, free_name};

use crate::arguments::{ResolvedPath, choose_period, needs_times, resolve_path};
use crate::expressions::typed_filter;
use crate::inputs::{Input, Operand, keep_periods, operator_period, period_in};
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

/// A window's input and path, as one query finds them.
pub(super) struct ResolvedSpans {
    /// The table, or for any other input one with its layout and no rows.
    pub snapshot: Arc<Snapshot>,
    pub path: ResolvedPath,
}

/// The layout of an input that is not a bitemporal table. An operator's result has its own periods.
fn layout_of(arguments: &Arguments, rows: &SchemaRef) -> Result<Layout> {
    let mut columns = arguments.periods;
    if columns == PerAxis::default() {
        columns = PerAxis {
            system: operator_period(rows, "sys_"),
            application: operator_period(rows, ""),
        };
    }
    if columns == PerAxis::default() {
        return plan_err!(
            "the input is not a bitemporal table, so name its periods, as in system_time => 'sys_from,sys_to', \
             application_time => 'valid_from,valid_to', or just one of them"
        );
    } else if arguments.app_period.is_some() {
        return plan_err!(
            "app_period chooses among a bitemporal table's periods: here, name the columns in application_time"
        );
    }
    Ok(Layout {
        stored: Arc::clone(rows),
        periods: PerAxis::try_from_fn(|axis| {
            columns[axis].map(|it| period_in(rows, it)).transpose()
        })?,
        key: Vec::new(),
        period_name: FIRST_PERIOD.to_owned(),
        history: true,
        tuning: Tuning::default(),
        partition_rows: 1,
        unique: Vec::new(),
    })
}

/// A table with `layout` and no rows.
pub(super) fn without_rows(layout: &Layout) -> Arc<Snapshot> {
    Arc::new(Snapshot::new(&[Arc::new(layout.clone())], &[], Default::default()))
}

/// The first and last finite times of `input` on each axis.
async fn read_times(
    session: &dyn Session,
    input: &LogicalPlan,
    mut periods: AxisColumns,
) -> Result<PerAxis<Bounds>> {
    let mut read = Vec::new();
    keep_periods(&mut read, [&mut periods.system, &mut periods.application].into_iter().flatten());
    let narrowed = LogicalPlanBuilder::from(input.clone()).select(read)?.build()?;
    let plan = session.create_physical_plan(&narrowed).await?;
    if plan.boundedness().is_unbounded() {
        return plan_err!(
            "a window reads its whole input first, so that must end: leave out follow, or any other stream"
        );
    }
    finite_times(execute_stream(plan, session.task_ctx())?, &periods).await
}

impl CallNode<Spans> {
    /// The indexed table that it reads, if it does.
    pub(super) fn table(&self) -> Option<&TableNode> {
        node_of(&self.inputs[0])
    }

    /// All the rows of its input.
    pub(super) fn operand(&self) -> Operand {
        let input = match self.table() {
            Some(table) => Input::Table(Arc::clone(&table.source)),
            None => Input::Query { plan: self.inputs[0].clone(), period: None },
        };
        Operand { input, as_of: None, filter: None, has_row_ids: self.table().is_some() }
    }

    /// Fixes the path of a call that has no parameters left. With no index, ends that the
    /// arguments leave out cost a pass over the periods.
    pub(super) async fn resolve(
        &self,
        session: &dyn Session,
        mut details: Details,
    ) -> Result<ResolvedSpans> {
        let (arguments, layout) = (&self.arguments, &self.checked.layout);
        let (snapshot, times) = match self.table() {
            Some(table) => {
                details.add("table", table.name.to_quoted_string());
                let snapshot = choose_period(arguments, table.source.latest().await?)?;
                let times = match needs_times(arguments) {
                    true => snapshot.read_times().await?,
                    false => PerAxis::from_fn(|axis| snapshot.times(axis)),
                };
                (snapshot, times)
            }
            None if needs_times(arguments) => (
                without_rows(layout),
                read_times(session, &self.inputs[0], layout.periods.clone()).await?,
            ),
            None => (without_rows(layout), PerAxis::from_fn(|_| Bounds::EMPTY)),
        };
        let source = self.table().map(|table| &table.source);
        let path =
            resolve_path(arguments, source, &snapshot, times, Constants::of(session), details)?;
        Ok(ResolvedSpans { snapshot, path })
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
        let rows = inputs[0].schema().inner();
        let layout = match node_of::<TableNode>(&inputs[0]) {
            Some(table) => choose_period(arguments, table.source.snapshot())?.layout().clone(),
            None => layout_of(arguments, rows)?,
        };
        let columns = DFSchema::try_from(Arc::clone(rows))?;
        let filter = arguments.inputs[0]
            .filter
            .clone()
            .map(|it| typed_filter("filter", it, &columns))
            .transpose()?;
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
        let source = call.table().map(|table| &table.source);
        let snapshot = match source {
            Some(source) => choose_period(&call.arguments, source.snapshot())?,
            None => without_rows(&call.checked.layout),
        };
        if snapshot.is_on_demand() && call.arguments.follow && needs_times(&call.arguments) {
            // It would seem to have no rows to start from.
            return Ok(());
        }
        let times = PerAxis::from_fn(|axis| snapshot.times(axis));
        resolve_path(&call.arguments, source, &snapshot, times, constants, Details::default())
            .map(drop)
    }
}

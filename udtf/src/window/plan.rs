//! Plans a window: fused with its table's index, or over spans that any plan gives.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_index::Region;
use datafusion_bitemporal_physical::{
    BitemporalWindowExec, Details, MetadataColumn, Output, StepContents, TopRows, WindowQuery,
    sample_for_chunks,
};
use datafusion_bitemporal_table::{Projection, free_name};

use super::duration::check_window;
use super::function::{CheckedWindow, all_spans, change_fields, spans_of};
use super::spans::{ResolvedSpans, without_rows};
use super::spans_table::SpansTable;
use super::steps::{step_tests, wanted_steps};
use super::{Spans, WindowFunction};
use crate::Settings;
use crate::aggregates::Aggregates;
use crate::arguments::ResolvedPath;
use crate::expressions::{ExprCompiler, can_evaluate, columns_read, predicate, typed};
use crate::inputs::subplan;
use crate::nodes::{CallNode, Executable, ScanRequest, node_of};

impl CheckedWindow {
    /// `test`, which is over the result, as a test of the input's rows, if it is one.
    fn over_rows(&self, test: &Expr) -> Option<Expr> {
        let is_own = |column: &Column| self.rows.index_of(&column.name).is_ok();
        match &self.aggregates {
            Some(aggregates) => aggregates.over_rows(test),
            None => test.column_refs().into_iter().all(is_own).then(|| test.clone()),
        }
    }

    /// The input's columns, and then a constant in the place of a table's `row_id`.
    fn with_row_order(&self) -> Schema {
        let name = free_name("row_id", |name| self.rows.index_of(name).is_ok());
        let order = Arc::new(Field::new(name, DataType::UInt64, false));
        Schema::new(self.rows.fields().iter().cloned().chain([order]).collect::<Vec<_>>())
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
        let ScanRequest { session, output, filters, limit, details } = request;
        let (input, result, rows) = (&call.inputs[0], call.columns(), &call.checked.rows);
        let spans = spans_of(input)?.evaluated(session).await?;
        let ResolvedSpans { snapshot, path: ResolvedPath { path, follow, mut details } } =
            spans.resolve(session, details).await?;
        let is_indexed = spans.table().is_some() && node_of::<CallNode<Spans>>(input).is_some();

        let (mut before, mut after) =
            (Vec::from_iter(spans.checked.filter.clone().filter(|_| is_indexed)), Vec::new());
        for test in filters {
            match call.checked.over_rows(test) {
                Some(test) => before.push(test),
                None => after.push(test.clone()),
            }
        }
        details.add_list("filter", before.iter().map(Expr::human_display));
        details.add_list("result_filter", after.iter().map(Expr::human_display));

        let own = DFSchema::try_from(Arc::clone(rows))?;
        let keys = call.arguments.columns.iter().map(|key| typed(key.clone(), &own));
        let keys = keys.collect::<Result<Vec<_>>>()?;
        let mut needed = columns_read(result, after.iter().chain(&keys))?;
        needed.extend(output.columns());
        let supplied: Vec<usize> = needed.range(MetadataColumn::ALL.len()..).copied().collect();
        let wanted: Vec<usize> =
            supplied.iter().map(|column| column - MetadataColumn::ALL.len()).collect();
        let layout = snapshot.layout();
        let reader = match (&call.checked.aggregates, call.function) {
            (Some(aggregates), _) => {
                let ordered =
                    if is_indexed { Schema::clone(rows) } else { call.checked.with_row_order() };
                StepContents::Aggregates(aggregates.aggregation(
                    session,
                    &ordered,
                    layout.periods[layout.duration_axis()].as_ref(),
                    &wanted,
                    &mut details,
                )?)
            }
            (_, Self::Changes) => {
                StepContents::Changes(Projection::new(&Schema::new(change_fields(rows)), wanted)?)
            }
            _ => StepContents::Rows(Projection::new(rows, wanted)?),
        };
        let top = match (&call.arguments.ranking, &reader) {
            (Some(ranking), StepContents::Rows(columns)) => {
                details.add("top", ranking.limit);
                details.add_list("ranked_by", keys.iter().map(Expr::human_display));
                let scope = ExprCompiler::of(session, columns.schema(), &keys)?;
                let keys = scope.compile_all(&keys)?;
                Some(TopRows { ranking: ranking.clone(), input: scope.input, keys })
            }
            _ => None,
        };
        let mut query = WindowQuery {
            top,
            steps: wanted_steps(&path, layout, result, &after)?,
            step_filter: predicate(session, result, step_tests(result, &after))?,
            path,
            follow,
            filter: None,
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
        let packs = Settings::of(session.config_options()).pack_steps;
        if let Some(function) = call.checked.aggregates.as_ref().and_then(Aggregates::by_duration) {
            check_window(function, &query)?;
        }
        // A cluster's workers send each row once with its period, rather than once for each step.
        if is_indexed && !(query.snapshot.remote().is_some() && query.needs_every_row()) {
            query.filter = predicate(session, rows, before)?;
            return Ok(Arc::new(BitemporalWindowExec::new(query, packs)));
        }

        let table = spans.table().map(|_| Arc::clone(&query.snapshot));
        let mut plan =
            LogicalPlanBuilder::from(with_span_tables(session, input, spans, &mut query).await?);
        if let Some(test) = conjunction(before) {
            let test = typed(test, input.schema())?;
            plan = plan.filter(test)?;
        }
        if let Some(table) = &table {
            sample_for_chunks(&query, table).await?;
        }
        let read;
        (read, query.reader) = query.reader.narrowed();
        query.snapshot = without_rows(query.snapshot.layout());
        let given = input.schema().columns();
        let (values, span) = given.split_at(given.len() - 2);
        let value = |&at: &usize| values.get(at).cloned().map_or(lit(0_u64), Expr::Column);
        let columns = read.iter().map(value).chain(span.iter().cloned().map(Expr::Column));
        let plan = subplan(session, &plan.project(columns)?.build()?).await?;
        let pool = session.runtime_env().memory_pool.as_ref();
        Ok(Arc::new(BitemporalWindowExec::new(query, packs).over_spans(
            &plan,
            table.as_deref(),
            pool,
        )?))
    }
}

/// `input`, with a scan in the place of each [`Spans`]. The `first` has the path of `query`, whose
/// steps are cut to those that all the paths have.
async fn with_span_tables(
    session: &dyn Session,
    input: &LogicalPlan,
    first: CallNode<Spans>,
    query: &mut WindowQuery,
) -> Result<LogicalPlan> {
    let (snapshot, path) = (Arc::clone(&query.snapshot), query.path.clone());
    let mut tables = vec![SpansTable { call: first, snapshot, path, region: Region::EMPTY }];
    for other in all_spans(input).into_iter().skip(1) {
        let call = other.evaluated(session).await?;
        let ResolvedSpans { snapshot, path } = call.resolve(session, Details::default()).await?;
        let end = query.steps.end.min(path.path.steps);
        query.steps = query.steps.start.min(end)..end;
        tables.push(SpansTable { call, snapshot, path: path.path, region: Region::EMPTY });
    }
    let Range { start, end } = query.steps;
    for table in tables.iter_mut().filter(|_| start < end) {
        table.region = table.path.hull(query.chunk_start(start)..end);
    }
    let mut tables = tables.into_iter();
    let replace =
        |node: LogicalPlan| match node_of::<CallNode<Spans>>(&node).and_then(|_| tables.next()) {
            Some(table) => Ok(Transformed::new(table.into_plan()?, true, TreeNodeRecursion::Jump)),
            None if matches!(node, LogicalPlan::Extension(_)) => {
                Ok(Transformed::new(node, false, TreeNodeRecursion::Jump))
            }
            None => Ok(Transformed::no(node)),
        };
    input.clone().transform_down(replace).data()
}

//! The arguments `group_by` and `aggregates`.

use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result, plan_err};
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, ExprSchemable, ident};
use datafusion::physical_expr::aggregate::LoweredAggregateBuilder;
use datafusion::physical_expr::expressions::col;
use datafusion_bitemporal_physical::{AggregateCall, Aggregation, Details, DurationFunction};
use datafusion_bitemporal_table::{PeriodColumns, Projection, free_name};

use crate::expressions::{
    ExprCompiler, check, columns_read, simplified_type, typed, typed_argument, with_simplified_type,
};

/// `group_by` and `aggregates`, checked and taken apart.
#[derive(Clone, Debug)]
pub(crate) struct Aggregates {
    pub groups: Vec<Expr>,
    /// Each different aggregate function call.
    pub calls: Vec<Expr>,
    /// A column for each group and then each call, named by its place.
    values: SchemaRef,
    /// Each column of the result, as an expression over `values`.
    results: Vec<Expr>,
    pub fields: Vec<FieldRef>,
    pub keeps_empty_steps: bool,
}

impl Aggregates {
    pub fn new(group_by: &[Expr], aggregates: &[Expr], table: &DFSchema) -> Result<Self> {
        let name_of = |expr: &Expr| expr.qualified_name().1;
        let is_taken = |name: &str| group_by.iter().any(|group| name_of(group) == name);
        let count = [count_all().alias(free_name("count", is_taken))];
        let aggregates = if aggregates.is_empty() { &count } else { aggregates };
        group_by.iter().try_for_each(|group| check("group_by", group, false))?;
        aggregates.iter().try_for_each(|aggregate| check("aggregates", aggregate, true))?;

        let plain = |name: &str, expr: &Expr| {
            typed_argument(name, expr.clone().unalias_nested().data, table)
        };
        let groups =
            group_by.iter().map(|group| plain("group_by", group)).collect::<Result<Vec<_>>>()?;
        let (mut calls, mut results, mut fields) = (Vec::new(), Vec::new(), Vec::<Field>::new());
        for written in group_by.iter().chain(aggregates) {
            let (name, expr) = (name_of(written), plain("aggregates", written)?);
            if fields.iter().any(|field| *field.name() == name) {
                return plan_err!(
                    "group_by and aggregates have two columns named \"{name}\": rename one with AS"
                );
            }
            fields.push(expr.to_field(table)?.1.as_ref().clone().with_name(name));
            results.push(over_values(expr, &groups, &mut calls)?);
        }
        calls.iter().filter_map(by_duration).try_for_each(|(call, _)| check_by_duration(call))?;
        let values = groups.iter().chain(&calls).enumerate().map(|(place, value)| {
            // A segment that is never output may hold NULL, whatever the expression.
            Ok(Field::new(place.to_string(), simplified_type(value, table)?, true))
        });
        let values = Arc::new(Schema::new(values.collect::<Result<Vec<_>>>()?));

        let over_values = DFSchema::try_from(Arc::clone(&values))?;
        let result = |expr| with_simplified_type(typed(expr, &over_values)?, &over_values);
        let results = results.into_iter().map(result).collect::<Result<Vec<_>>>()?;
        let field = |(field, result): (Field, &Expr)| {
            Ok(Arc::new(field.with_data_type(result.get_type(&over_values)?)))
        };
        let fields = fields.into_iter().zip(&results).map(field).collect::<Result<_>>()?;
        let groups = groups.into_iter().map(|group| with_simplified_type(group, table));
        let groups = groups.collect::<Result<_>>()?;
        Ok(Self { groups, calls, values, results, fields, keeps_empty_steps: true })
    }

    /// The first aggregate by duration, if there is one.
    pub fn by_duration(&self) -> Option<&DurationFunction> {
        self.calls.iter().find_map(by_duration).map(|(_, function)| function)
    }

    /// A test of the groups, as one of the rows that make them up. `None` if it reads anything else.
    pub fn over_rows(&self, test: &Expr) -> Option<Expr> {
        let group = |column: &Column| {
            self.groups.get(self.fields.iter().position(|field| *field.name() == column.name)?)
        };
        let columns = test.column_refs();
        if columns.is_empty() || !columns.into_iter().all(|column| group(column).is_some()) {
            return None;
        }
        let inline = |node: Expr| match node.try_as_col().and_then(group) {
            Some(group) => Ok(Transformed::yes(group.clone())),
            None => Ok(Transformed::no(node)),
        };
        test.clone().transform_up(inline).data().ok()
    }

    /// What gives the `wanted` columns, with only the aggregates that they need. The last column of
    /// `table` orders its rows, and aggregates by duration measure `period`.
    pub fn aggregation(
        &self,
        session: &dyn Session,
        table: &Schema,
        period: Option<&PeriodColumns>,
        wanted: &[usize],
        details: &mut Details,
    ) -> Result<Arc<Aggregation>> {
        let results = || wanted.iter().map(|&column| &self.results[column]);
        let outer = ExprCompiler::of(session, &self.values, results())?;
        let needed =
            outer.input.columns().iter().filter_map(|value| value.checked_sub(self.groups.len()));
        let calls: Vec<&Expr> = needed.map(|call| &self.calls[call]).collect();

        let mut read = columns_read(table, self.groups.iter().chain(calls.iter().copied()))?;
        let period = period.filter(|_| calls.iter().any(|call| by_duration(call).is_some()));
        read.extend(period.iter().flat_map(|it| it.columns));
        let row_id = table.fields().len() - 1;
        let reads_row_id = !read.insert(row_id);
        let inner =
            ExprCompiler::new(session, Projection::new(table, read.iter().copied().collect())?)?;
        let lowered =
            calls.iter().map(|call| lower(session, &inner, call, table.field(row_id).name()));
        let mut lowered = lowered.collect::<Result<Vec<_>>>()?;
        if let Some(PeriodColumns { columns, time, .. }) = period {
            let [from, to] = columns.map(|it| col(table.field(it).name(), inner.input.schema()));
            let (columns, unit) = ([from?, to?], time.ticks_per_day().unwrap_or(1));
            let measuring = lowered.iter_mut().filter(|call| call.is_by_duration());
            measuring.for_each(|call| call.measure_by(columns.clone(), unit));
        }
        if !reads_row_id && !lowered.iter().any(AggregateCall::reads_row_id) {
            // It comes last, so no other column moves.
            read.remove(&row_id);
        }

        details.add_list("group_by", self.groups.iter().map(Expr::human_display));
        for (name, incremental) in [("incremental", true), ("recomputed", false)] {
            let alike =
                calls.iter().zip(&lowered).filter(|(_, call)| call.is_incremental() == incremental);
            details.add_list(name, alike.map(|(call, _)| call.human_display()));
        }
        let groups = 0..self.groups.len();
        let computed: Vec<_> = groups
            .clone()
            .chain(outer.input.columns().iter().copied().filter(|v| !groups.contains(v)))
            .collect();
        let places =
            (0..computed.len()).filter(|&place| outer.input.columns().contains(&computed[place]));
        Ok(Arc::new(Aggregation {
            input: Projection::new(table, read.into_iter().collect())?,
            groups: inner.compile_all(&self.groups)?,
            group_schema: Arc::new(self.values.project(&groups.collect::<Vec<_>>())?),
            calls: lowered,
            values: Projection::new(&self.values.project(&computed)?, places.collect())?,
            results: outer.compile_all(results())?,
            keeps_empty_steps: self.keeps_empty_steps,
        }))
    }
}

fn by_duration(call: &Expr) -> Option<(&AggregateFunction, &DurationFunction)> {
    let Expr::AggregateFunction(call) = call else { return None };
    Some((call, DurationFunction::of(&call.func)?))
}

fn check_by_duration(call: &AggregateFunction) -> Result<()> {
    let name = call.func.name();
    #[expect(deprecated, reason = "the SQL planner still gives * as a wildcard")]
    let is_star = |expr: &Expr| Ok(matches!(expr, Expr::Wildcard { .. }));
    if call.params.distinct {
        return plan_err!("{name} weighs each row by its own period: leave out DISTINCT");
    }
    for argument in &call.params.args {
        if argument.exists(is_star)? {
            return plan_err!("{name} takes a number: to weigh each row as 1, write {name}(1)");
        }
    }
    Ok(())
}

/// Replaces the groups and the aggregate calls in `expr` by their columns, adding new calls to `calls`.
fn over_values(expr: Expr, groups: &[Expr], calls: &mut Vec<Expr>) -> Result<Expr> {
    expr.transform_down(|node| {
        let known = groups.iter().chain(calls.iter()).position(|value| *value == node);
        let place = match (known, node) {
            (Some(place), _) => place,
            (None, call @ Expr::AggregateFunction(_)) => {
                calls.push(call);
                groups.len() + calls.len() - 1
            }
            (None, Expr::Column(column)) => {
                return plan_err!(
                    "aggregates uses the column \"{}\" outside an aggregate function: put it inside one, or add it to group_by",
                    column.name
                );
            }
            (None, other) => return Ok(Transformed::no(other)),
        };
        Ok(Transformed::new(ident(place.to_string()), true, TreeNodeRecursion::Jump))
    })
    .data()
}

fn lower(
    session: &dyn Session,
    scope: &ExprCompiler,
    call: &Expr,
    row_id: &str,
) -> Result<AggregateCall> {
    let call = scope.simplify(call.clone())?;
    let (input, planning) = (scope.input.schema(), PhysicalPlanningContext::default());
    let lowered = LoweredAggregateBuilder::new(
        &call,
        &scope.schema,
        input,
        session.execution_props(),
        &planning,
    )
    .build()?;
    AggregateCall::new(lowered, input, col(row_id, input)?)
}

//! Plans a join whose right table has a `FOR .. AS OF` that reads the left row.

use std::ops::ControlFlow;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::expr_rewriter::normalize_col_with_schemas_and_ambiguity_check;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator as BinaryOperator, ident,
};
use datafusion::sql::sqlparser::ast::{
    self, Join, JoinConstraint, JoinOperator, Query, TableFactor, Visit, Visitor,
};
use datafusion_bitemporal_index::Axis;
use datafusion_bitemporal_physical::JoinKind;
use datafusion_bitemporal_table::free_name;
use datafusion_bitemporal_udtf::nodes::{CallNode, TableNode};
use datafusion_bitemporal_udtf::{Arguments, Constants, Operator, right_names};

use super::travel_planner::{marked, read_clauses};
use crate::BitemporalTable;
use crate::sql::{LOOKUP, natural_keys};
use crate::table::{Clause, Form, TravelNode};

/// Whether a time in the clauses of the join's right table names a column, outside any subquery.
pub(super) fn reads_left_row(join: &Join) -> bool {
    struct FindColumn {
        subqueries: usize,
    }

    impl Visitor for FindColumn {
        type Break = ();

        fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
            self.subqueries += 1;
            ControlFlow::Continue(())
        }

        fn post_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
            self.subqueries -= 1;
            ControlFlow::Continue(())
        }

        fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<()> {
            let is_column = match expr {
                // `@name` is a variable of the session.
                ast::Expr::Identifier(name) => !name.value.starts_with('@'),
                other => matches!(other, ast::Expr::CompoundIdentifier(_)),
            };
            if is_column && self.subqueries == 0 {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        }
    }

    let TableFactor::Table { args, .. } = &join.relation else { return false };
    let values = marked(args).unwrap_or_default();
    values.iter().any(|value| value.visit(&mut FindColumn { subqueries: 0 }).is_break())
}

/// Plans a list of joins in parentheses whose last [`reads_left_row`].
#[derive(Debug)]
pub(crate) struct AsofPlanner;

impl RelationPlanner for AsofPlanner {
    #[recursive::recursive]
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        if let TableFactor::NestedJoin { table_with_joins, alias } = &mut relation
            && let Some(last) = table_with_joins.joins.pop_if(|join| reads_left_row(join))
        {
            let alias = alias.take();
            let plan = plan_join(context.plan(relation)?, last, context)?;
            return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))));
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}

/// The right side of the join.
struct RightTable {
    /// Its columns, as the query names them.
    named: LogicalPlan,
    node: LogicalPlan,
    table: BitemporalTable,
    clauses: Vec<Clause>,
}

fn right_table(
    mut relation: TableFactor,
    left: &DFSchema,
    context: &mut dyn RelationPlannerContext,
) -> Result<RightTable> {
    let not_ours = || {
        plan_datafusion_err!(
            "a FOR clause that reads the left row needs a bitemporal table: for a view or a query, use asof_join"
        )
    };
    let TableFactor::Table { name, args, .. } = &mut relation else { return Err(not_ours()) };
    let given = args.take();
    let values = marked(&given).filter(|_| name.to_string() != LOOKUP).ok_or_else(not_ours)?;
    let (clauses, mut bare) = (read_clauses(&values, left, context)?, relation.clone());
    if let TableFactor::Table { alias, .. } = &mut bare {
        *alias = None;
    }
    let LogicalPlan::TableScan(scan) = context.plan(bare)? else { return Err(not_ours()) };
    let table = BitemporalTable::behind(&scan.source).ok_or_else(not_ours)?;
    // This checks the periods that the clauses name.
    let whole = |clause: &Clause| Clause { form: Form::All, times: Vec::new(), ..clause.clone() };
    let constants = Constants::at_present(context.context_provider().options());
    TravelNode::plan(
        &table,
        scan.table_name.clone(),
        clauses.iter().map(whole).collect(),
        constants,
    )?;
    let node = TableNode::plan(table.source(), scan.table_name)?;
    Ok(RightTable { named: context.plan(relation)?, node, table, clauses })
}

/// The join's columns, left and then right, under the names that its call's inputs and result give them.
struct JoinColumns {
    in_query: DFSchema,
    left_width: usize,
    in_inputs: Vec<String>,
    in_result: Vec<String>,
}

impl JoinColumns {
    /// The input that `expr` reads, if it reads just one.
    fn input_of(&self, expr: &Expr) -> Option<usize> {
        let side =
            |column| self.in_query.maybe_index_of_column(column).map(|at| at >= self.left_width);
        let mut sides = expr.column_refs().into_iter().map(side);
        let first = sides.next()??;
        sides.all(|side| side == Some(first)).then_some(first.into())
    }

    fn renamed(&self, expr: Expr, names: &[String]) -> Result<Expr> {
        let rename = |node: Expr| match node.try_as_col() {
            Some(column) => {
                Ok(Transformed::yes(ident(&names[self.in_query.index_of_column(column)?])))
            }
            None => Ok(Transformed::no(node)),
        };
        expr.transform(rename).data()
    }

    /// `test` as a key, if it equates a value of the left row with one of the right.
    fn key(&self, test: &Expr) -> Result<Option<[Expr; 2]>> {
        let Expr::BinaryExpr(BinaryExpr { left, op: BinaryOperator::Eq, right }) = test else {
            return Ok(None);
        };
        let sides = match [self.input_of(left), self.input_of(right)] {
            [Some(0), Some(1)] => [left, right],
            [Some(1), Some(0)] => [right, left],
            _ => return Ok(None),
        };
        let [left, right] = sides.map(|side| self.renamed(side.as_ref().clone(), &self.in_inputs));
        Ok(Some([left?, right?]))
    }
}

/// The tests of a join, and the right columns that `USING` merges into the left ones.
fn join_tests(
    constraint: JoinConstraint,
    [left, right]: [&LogicalPlan; 2],
    both: &DFSchema,
    context: &mut dyn RelationPlannerContext,
) -> Result<(Vec<Expr>, Vec<Column>)> {
    let merged = left.using_columns()?;
    let resolved = |expr, schemas: &[&DFSchema]| {
        normalize_col_with_schemas_and_ambiguity_check(expr, &[schemas], &merged)
    };
    let common = match constraint {
        JoinConstraint::None => Vec::new(),
        JoinConstraint::On(test) => {
            let test =
                resolved(context.sql_to_expr(test, both)?, &[left.schema(), right.schema()])?;
            return Ok((split_conjunction_owned(test), Vec::new()));
        }
        JoinConstraint::Natural => natural_keys(left, right),
        JoinConstraint::Using(names) => {
            let column = |name: &ast::ObjectName| match name.0.as_slice() {
                [ast::ObjectNamePart::Identifier(name)] => {
                    Ok(Column::from_name(context.normalize_ident(name.clone())))
                }
                _ => plan_err!("USING takes bare names of columns, but has {name}"),
            };
            names.iter().map(column).collect::<Result<_>>()?
        }
    };
    let (mut tests, mut hidden) = (Vec::new(), Vec::new());
    for column in common {
        let [left, right] = [left, right].map(|it| resolved(column.clone().into(), &[it.schema()]));
        let right = right?;
        hidden.extend(right.try_as_col().cloned());
        tests.push(left?.eq(right));
    }
    Ok((tests, hidden))
}

fn plan_join(
    left: LogicalPlan,
    join: Join,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    let (how, constraint) = match join.join_operator {
        JoinOperator::Join(it) | JoinOperator::Inner(it) | JoinOperator::CrossJoin(it) => {
            (JoinKind::Inner, it)
        }
        JoinOperator::Left(it) | JoinOperator::LeftOuter(it) => (JoinKind::Left, it),
        _ => {
            return plan_err!(
                "a FOR clause can read the left row only in an inner or a left join: write one of those"
            );
        }
    };
    let RightTable { named, node, table, clauses } =
        right_table(join.relation, left.schema(), context)?;

    // A call's input cannot have two columns with one name.
    let mut in_inputs = Vec::<String>::new();
    for field in left.schema().fields() {
        in_inputs.push(free_name(field.name(), |name| in_inputs.iter().any(|it| it == name)));
    }
    let unique = left.schema().columns().into_iter().zip(&in_inputs);
    let unique = unique.map(|(column, name)| Expr::Column(column).alias(name));
    let input = match left.schema().fields().iter().map(|field| field.name()).eq(&in_inputs) {
        true => left.clone(),
        false => LogicalPlanBuilder::from(left.clone()).project(unique)?.build()?,
    };
    let mut in_result = in_inputs.clone();
    in_result.extend(right_names(input.schema().as_arrow(), node.schema().fields().iter()));
    in_inputs.extend(node.schema().fields().iter().map(|field| field.name().clone()));
    let (in_query, left_width) =
        (left.schema().join(named.schema())?, left.schema().fields().len());
    let columns = JoinColumns { in_query, left_width, in_inputs, in_result };

    let mut arguments = Arguments { how: Some(how), ..Arguments::default() };
    for mut clause in clauses {
        let axis = clause.axis();
        if axis == Axis::Application
            && table.source().snapshot().period_named(&clause.period).is_some()
        {
            arguments.app_period = Some(clause.period.clone());
        }
        match (clause.form, clause.times.pop()) {
            (Form::AsOf, Some(time)) => {
                let merged = left.using_columns()?;
                let time = normalize_col_with_schemas_and_ambiguity_check(
                    time,
                    &[&[left.schema()]],
                    &merged,
                )?;
                arguments.times[axis] = Some(columns.renamed(time, &columns.in_inputs)?);
            }
            (Form::All, _) => arguments.all_versions |= axis == Axis::System,
            (form, _) => {
                return plan_err!(
                    "where a FOR clause reads the left row, each must be AS OF or ALL: for {} {}, write ALL and test the period's columns in ON",
                    clause.period,
                    form.name()
                );
            }
        }
    }

    let (tests, hidden) = join_tests(constraint, [&left, &named], &columns.in_query, context)?;
    let (mut on_right, mut on_pairs, mut above) = (Vec::new(), Vec::new(), Vec::new());
    for test in tests {
        match columns.key(&test)? {
            Some(key) => arguments.keys.push(key),
            None if how == JoinKind::Inner => above.push(test),
            None if columns.input_of(&test) == Some(1) => {
                on_right.push(columns.renamed(test, &columns.in_inputs)?)
            }
            None => on_pairs.push(columns.renamed(test, &columns.in_result)?),
        }
    }
    (arguments.inputs[1].filter, arguments.condition) =
        (conjunction(on_right), conjunction(on_pairs));

    let constants = Constants::at_present(context.context_provider().options());
    let call = CallNode::new(Operator::JoinAsOf, arguments, vec![input, node], constants)?;
    let restored = columns.in_query.columns().into_iter().zip(&columns.in_result);
    let restored = restored.filter(|(column, _)| !hidden.contains(column));
    let restored =
        restored.map(|(column, name)| ident(name).alias_qualified(column.relation, column.name));
    let plan = LogicalPlanBuilder::from(call.into_plan()).project(restored)?;
    match conjunction(above) {
        Some(test) => plan.filter(test)?.build(),
        None => plan.build(),
    }
}

//! Turns a `MERGE` into one query, which gives a row for each change.
//!
//! The query joins the target to the source, numbers the clause that each pair takes, and works out the
//! pair's new values. Its columns are the table's, with the target's `row_id`, and then [`KEEPS_ROW`].

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, JoinType, Result, ScalarValue, plan_err};
use datafusion::logical_expr::dml::{
    MergeIntoAction, MergeIntoClause, MergeIntoClauseKind, MergeIntoOp,
};
use datafusion::logical_expr::expr_rewriter::normalize_col_with_schemas_and_ambiguity_check;
use datafusion::logical_expr::{
    Case, DmlStatement, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, WriteOp, ident, lit,
};
use datafusion_bitemporal_table::Snapshot;
use datafusion_bitemporal_udtf::far_times::{as_period_end, as_time};
use datafusion_bitemporal_udtf::nodes::node_of;

use crate::BitemporalTable;
use crate::live::user_columns;
use crate::table::TravelNode;

/// Not NULL in a pair that has a source row.
const HAS_SOURCE: &str = "MERGE has a source row";
const CLAUSE: &str = "MERGE clause";
/// Whether the change leaves a row, as an update and an insert do.
const KEEPS_ROW: &str = "MERGE keeps a row";

/// `statement` with its clauses moved into its query, if it is a `MERGE` into one of our tables that
/// still has any. `portion` gives the target's rows, if those are not all the current ones.
pub(crate) fn expand_merge(
    statement: DmlStatement,
    portion: Option<LogicalPlan>,
) -> Result<DmlStatement> {
    let (WriteOp::MergeInto(merge), Some(table)) =
        (&statement.op, BitemporalTable::behind(&statement.target))
    else {
        return Ok(statement);
    };
    if merge.clauses.is_empty() {
        return Ok(statement);
    }
    table.writable()?;
    let snapshot = table.source().snapshot();
    let clause =
        portion.as_ref().and_then(node_of::<TravelNode>).and_then(|it| it.table.clauses().first());
    let portion_columns =
        clause.map(|it| it.columns(&snapshot).map(|period| period.columns)).transpose()?;
    let target = match portion {
        Some(rows) => rows,
        None => LogicalPlanBuilder::scan(
            statement.table_name.clone(),
            Arc::clone(&statement.target),
            None,
        )?
        .build()?,
    };
    let source = with_column(statement.input.as_ref().clone(), lit(true).alias(HAS_SOURCE))?;
    let planner = MergePlanner {
        table: &table,
        snapshot: &snapshot,
        portion_columns,
        both: target.schema().join(source.schema())?,
        target,
        source,
    };
    let input = Arc::new(planner.query(merge)?);
    let op = WriteOp::MergeInto(Box::new(MergeIntoOp { on: lit(true), clauses: Vec::new() }));
    Ok(DmlStatement { op, input, ..statement })
}

fn with_column(plan: LogicalPlan, added: Expr) -> Result<LogicalPlan> {
    let all = plan.schema().columns().into_iter().map(Expr::Column).chain([added]);
    LogicalPlanBuilder::from(plan).project(all)?.build()
}

/// The first of `values` whose test is true, or else NULL.
fn first_of(values: impl Iterator<Item = (Expr, Expr)>) -> Expr {
    let cases = values.map(|(test, value)| (Box::new(test), Box::new(value)));
    Expr::Case(Case::new(None, cases.collect(), None))
}

struct MergePlanner<'a> {
    table: &'a BitemporalTable,
    snapshot: &'a Arc<Snapshot>,
    /// The columns of the period in `FOR PORTION OF`.
    portion_columns: Option<[usize; 2]>,
    target: LogicalPlan,
    source: LogicalPlan,
    both: DFSchema,
}

impl MergePlanner<'_> {
    fn query(&self, merge: &MergeIntoOp) -> Result<LogicalPlan> {
        let has =
            |test: fn(&MergeIntoClauseKind) -> bool| merge.clauses.iter().any(|it| test(&it.kind));
        let keeps_target = has(|kind| *kind == MergeIntoClauseKind::NotMatchedBySource);
        let join_type = match (keeps_target, has(MergeIntoClauseKind::is_not_matched_by_target)) {
            (true, true) => JoinType::Full,
            (true, false) => JoinType::Left,
            (false, true) => JoinType::Right,
            (false, false) => JoinType::Inner,
        };
        let on = self.resolved(&merge.on, MergeIntoClauseKind::Matched)?;
        let pairs = LogicalPlanBuilder::from(self.target.clone()).join_on(
            self.source.clone(),
            join_type,
            [on],
        )?;

        let tests =
            merge.clauses.iter().map(|clause| self.test(clause)).collect::<Result<Vec<_>>>()?;
        let numbers = (0_u64..).map(lit);
        let numbered = with_column(
            pairs.build()?,
            first_of(tests.into_iter().zip(numbers.clone())).alias(CLAUSE),
        )?;
        let by_clause = |values: Vec<Expr>| {
            first_of(numbers.clone().map(|it| ident(CLAUSE).eq(it)).zip(values))
        };

        let rows =
            merge.clauses.iter().map(|clause| self.new_row(clause)).collect::<Result<Vec<_>>>()?;
        let given = user_columns(self.snapshot.layout());
        let column = |(place, field): (usize, &Arc<Field>)| match given.contains(&place) {
            true => {
                by_clause(rows.iter().map(|row| row[place].clone()).collect()).alias(field.name())
            }
            false => self.old(place).alias(field.name()),
        };
        let keeps =
            merge.clauses.iter().map(|clause| lit(clause.action != MergeIntoAction::Delete));
        let columns = self.snapshot.schema().fields().iter().enumerate().map(column);
        LogicalPlanBuilder::from(numbered)
            .filter(ident(CLAUSE).is_not_null())?
            .project(columns.chain([by_clause(keeps.collect()).alias(KEEPS_ROW)]))?
            .build()
    }

    /// The target's value of the column at `place`.
    fn old(&self, place: usize) -> Expr {
        Expr::Column(Column::from(self.target.schema().qualified_field(place)))
    }

    /// `expr` with each column's table named. Where a clause has one row, it reads that one alone.
    fn resolved(&self, expr: &Expr, kind: MergeIntoClauseKind) -> Result<Expr> {
        let (scope, words, row) = match kind {
            MergeIntoClauseKind::Matched => (&self.both, "MATCHED", "target or source"),
            MergeIntoClauseKind::NotMatchedBySource => {
                (&**self.target.schema(), "NOT MATCHED BY SOURCE", "target")
            }
            _ => (&**self.source.schema(), "NOT MATCHED", "source"),
        };
        let expr = normalize_col_with_schemas_and_ambiguity_check(expr.clone(), &[&[scope]], &[])?;
        if let Some(column) =
            expr.column_refs().into_iter().find(|column| !scope.has_column(column))
        {
            return plan_err!(
                "WHEN {words} reads {column}, but has only a {row} row: use that one's columns"
            );
        }
        Ok(expr)
    }

    /// Whether a pair may take `clause`.
    fn test(&self, clause: &MergeIntoClause) -> Result<Expr> {
        let row_id = self.old(self.snapshot.layout().row_id_column());
        let is_row_test = |it: &Expr| {
            Ok(matches!(it, Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_)))
        };
        if clause.predicate.as_ref().map_or(Ok(false), |it| it.exists(is_row_test))? {
            return plan_err!(
                "WHEN takes no EXISTS or IN (SELECT ..): write (SELECT count(*) ..) > 0, or test that in USING"
            );
        }
        let is_of_kind = match clause.kind {
            MergeIntoClauseKind::Matched => {
                row_id.is_not_null().and(ident(HAS_SOURCE).is_not_null())
            }
            MergeIntoClauseKind::NotMatchedBySource => ident(HAS_SOURCE).is_null(),
            _ => row_id.is_null(),
        };
        let Some(predicate) = &clause.predicate else { return Ok(is_of_kind) };
        // Unlike `AND`, a `CASE` never runs the condition on a pair of another kind.
        Ok(first_of([(is_of_kind, self.resolved(predicate, clause.kind)?)].into_iter()))
    }

    /// The value that `clause` gives each stored column.
    fn new_row(&self, clause: &MergeIntoClause) -> Result<Vec<Expr>> {
        let (stored, given) =
            (&self.snapshot.layout().stored, user_columns(self.snapshot.layout()));
        let (listed, is_insert): (Vec<(&String, &Expr)>, _) = match &clause.action {
            MergeIntoAction::Update(pairs) => {
                (pairs.iter().map(|(name, value)| (name, value)).collect(), false)
            }
            MergeIntoAction::Insert { columns, values } if columns.is_empty() => {
                (stored.fields().iter().map(|field| field.name()).zip(values).collect(), true)
            }
            MergeIntoAction::Insert { columns, values } => {
                (columns.iter().zip(values).collect(), true)
            }
            MergeIntoAction::Delete => (Vec::new(), false),
        };
        let mut values = vec![None; stored.fields().len()];
        for (name, value) in listed {
            let place = stored.index_of(name).ok().filter(|place| given.contains(place));
            match place {
                Some(place) => values[place] = Some(self.resolved(value, clause.kind)?),
                None if is_insert && value.as_literal().is_some_and(ScalarValue::is_null) => {}
                None => {
                    return plan_err!("\"{name}\" is set by the commit: leave it out of the MERGE");
                }
            }
        }
        let mut from_portion = self.portion_columns.map_or(Vec::new(), Vec::from);
        from_portion.retain(|&place| values[place].is_none());
        if self.portion_columns.is_some()
            && from_portion.len() < 2
            && (!is_insert || from_portion.len() == 1)
        {
            return plan_err!(
                "FOR PORTION OF sets its period's columns: leave them out of SET, and give an INSERT both or neither"
            );
        }
        let value = |(place, value): (usize, Option<Expr>)| {
            let default = self.table.get_column_default(stored.field(place).name());
            let default = default.filter(|_| !from_portion.contains(&place)).cloned();
            match value {
                None if !is_insert => Ok(self.old(place)),
                value => self.fitted(value.or(default).unwrap_or(lit(ScalarValue::Null)), place),
            }
        };
        values.into_iter().enumerate().map(value).collect()
    }

    /// `value`, cast for the column at `place`.
    fn fitted(&self, value: Expr, place: usize) -> Result<Expr> {
        let data_type = self.snapshot.schema().field(place).data_type();
        let mut periods =
            self.snapshot.periods().filter_map(|it| it.layout().periods.application.as_ref());
        match periods.any(|period| period.columns[1] == place) {
            true => as_period_end(value, data_type, &self.both),
            false if data_type.is_temporal() => as_time(value, data_type, &self.both),
            false => value.cast_to(data_type, &self.both),
        }
    }
}

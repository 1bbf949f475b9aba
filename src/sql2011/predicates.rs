//! Finds the columns of the periods that predicates name.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, TableReference, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    self, Expr, FromTable, FunctionArguments, Ident, SetExpr, TableFactor, TableWithJoins,
    VisitorMut,
};
use datafusion_bitemporal_table::{PeriodColumns, Snapshot};

use super::names::{normalizes, possible_tables, reference, registered, visit};
use super::predicate_planner::{packed, packed_period};
use super::predicate_syntax::PeriodPredicate;
use super::travel_planner::marked;
use crate::BitemporalTable;
use crate::sql::{string_in, unnamed};
use crate::table::period_named;

/// Replaces each marked predicate in `statement`.
pub(super) async fn expand(statement: &mut Statement, state: &SessionState) -> Result<()> {
    let mut tables = HashMap::new();
    for name in possible_tables(statement, state) {
        let provider = registered(&name, state).await;
        let ours = provider.as_ref().and_then(|it| it.downcast_ref::<BitemporalTable>());
        tables.extend(ours.map(|table| (name, table.source().snapshot())));
    }
    let mut expander = Expander { state, tables, scopes: Vec::new(), depth: 0 };
    visit(statement, &mut expander).break_value().map_or(Ok(()), Err)
}

/// A table whose periods an expression may name, and what the statement calls it.
struct TableInScope {
    name: Ident,
    table: Arc<Snapshot>,
}

struct Expander<'a> {
    state: &'a SessionState,
    tables: HashMap<TableReference, Arc<Snapshot>>,
    /// The tables of each query that is being visited, the innermost last.
    scopes: Vec<Vec<TableInScope>>,
    /// How many predicates are being visited.
    depth: usize,
}

impl Expander<'_> {
    fn visible<'a>(&self, tables: impl IntoIterator<Item = &'a TableFactor>) -> Vec<TableInScope> {
        let each = tables.into_iter().flat_map(|table| match table {
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                self.visible(factors(table_with_joins))
            }
            TableFactor::Table { name, alias, args, .. }
                if args.is_none() || marked(args).is_some() =>
            {
                let table = reference(name, self.state)
                    .ok()
                    .and_then(|name| self.tables.get(&name))
                    .cloned();
                let name = alias
                    .as_ref()
                    .map(|it| &it.name)
                    .or(name.0.last().and_then(|it| it.as_ident()));
                Vec::from_iter(
                    name.cloned().zip(table).map(|(name, table)| TableInScope { name, table }),
                )
            }
            _ => Vec::new(),
        });
        each.collect()
    }

    fn enter<'a>(
        &mut self,
        tables: impl IntoIterator<Item = &'a TableFactor>,
    ) -> ControlFlow<DataFusionError> {
        self.scopes.push(self.visible(tables));
        ControlFlow::Continue(())
    }

    fn leave(&mut self) -> ControlFlow<DataFusionError> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    /// The period that `expr` names or makes, if it does.
    fn operand(&self, expr: &Expr) -> Result<Option<Expr>> {
        let (qualifier, name) = match expr {
            Expr::Nested(inner) => return self.operand(inner),
            Expr::Function(call) if call.name.to_string().eq_ignore_ascii_case("period") => {
                let arguments = match &call.args {
                    FunctionArguments::List(list) => list.args.iter().map(unnamed).collect(),
                    _ => Vec::new(),
                };
                let [Some(from), Some(to)] = arguments[..] else {
                    return plan_err!(
                        "{expr} is no period: give a start and an end, as in PERIOD (a, b)"
                    );
                };
                return Ok(Some(packed_period([from.clone(), to.clone()], None)));
            }
            Expr::Identifier(name) => (None, name),
            Expr::CompoundIdentifier(parts) if parts.len() > 1 => {
                (Some(&parts[parts.len() - 2]), &parts[parts.len() - 1])
            }
            _ => return Ok(None),
        };
        let normalized =
            |name: &Ident| IdentNormalizer::new(normalizes(self.state)).normalize(name.clone());
        let is_meant = |it: &&TableInScope| {
            qualifier.is_none_or(|qualifier| normalized(qualifier) == normalized(&it.name))
        };
        for scope in self.scopes.iter().rev() {
            let mut found = scope.iter().filter(is_meant).filter_map(|it| {
                Some((it, period_named(&it.table, &name.value.to_lowercase())?.1))
            });
            match (found.next(), found.next()) {
                (Some((table, period)), None) => return Ok(Some(table.operand(period))),
                (Some((table, _)), Some(_)) => {
                    return plan_err!(
                        "several tables have a period {name}: say whose, as in {}.{name}",
                        table.name
                    );
                }
                _ => {}
            }
        }
        Ok(None)
    }

    fn expanded(&self, left: &Expr, predicate: PeriodPredicate, right: &Expr) -> Result<Expr> {
        let no_period = |expr: &Expr| {
            plan_err!(
                "{} needs a period, and {expr} is none: name a period of a bitemporal table in FROM, or write PERIOD (a, b)",
                predicate.name()
            )
        };
        let Some(p) = self.operand(left)? else { return no_period(left) };
        match self.operand(right)? {
            Some(q) => Ok(packed(p, predicate, q)),
            None if predicate == PeriodPredicate::Contains => {
                Ok(packed(p, predicate, right.clone()))
            }
            None => no_period(right),
        }
    }
}

impl TableInScope {
    fn operand(&self, period: &PeriodColumns) -> Expr {
        let name = |column| Ident::with_quote('"', self.table.schema().field(column).name());
        packed_period(
            period.columns.map(|at| Expr::CompoundIdentifier(vec![self.name.clone(), name(at)])),
            Some(period),
        )
    }
}

fn factors(list: &TableWithJoins) -> impl Iterator<Item = &TableFactor> {
    [&list.relation].into_iter().chain(list.joins.iter().map(|join| &join.relation))
}

fn predicate_in(expr: &Expr) -> Option<(&Expr, PeriodPredicate, &Expr)> {
    let Expr::Between { expr, negated: false, low, high } = expr else { return None };
    Some((expr, PeriodPredicate::marked_by(string_in(low)?)?, high))
}

impl VisitorMut for Expander<'_> {
    type Break = DataFusionError;

    fn pre_visit_statement(
        &mut self,
        statement: &mut ast::Statement,
    ) -> ControlFlow<DataFusionError> {
        match statement {
            ast::Statement::Update(update) => self.enter(factors(&update.table)),
            ast::Statement::Merge(merge) => self.enter([&merge.table, &merge.source]),
            ast::Statement::Delete(ast::Delete {
                from: FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from),
                ..
            }) => self.enter(from.iter().flat_map(factors)),
            _ => self.enter([]),
        }
    }

    fn post_visit_statement(&mut self, _: &mut ast::Statement) -> ControlFlow<DataFusionError> {
        self.leave()
    }

    /// `ORDER BY` is no part of the `SELECT` whose tables it reads.
    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<DataFusionError> {
        match query.body.as_ref() {
            SetExpr::Select(select) if query.order_by.is_some() => {
                self.enter(select.from.iter().flat_map(factors))
            }
            _ => self.enter([]),
        }
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<DataFusionError> {
        self.leave()
    }

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<DataFusionError> {
        self.enter(select.from.iter().flat_map(factors))
    }

    fn post_visit_select(&mut self, _: &mut ast::Select) -> ControlFlow<DataFusionError> {
        self.leave()
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        self.depth += usize::from(predicate_in(expr).is_some());
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        /// An operand is copied several times, so the plan grows exponentially with this.
        const MOST_NESTED: usize = 3;
        let Some((left, predicate, right)) = predicate_in(expr) else {
            return ControlFlow::Continue(());
        };
        let expanded = match self.depth {
            ..=MOST_NESTED => self.expanded(left, predicate, right),
            _ => plan_err!(
                "period predicates nest more than {MOST_NESTED} deep: move the inner ones to a WITH query"
            ),
        };
        self.depth -= 1;
        expanded.map_or_else(ControlFlow::Break, |expanded| {
            *expr = expanded;
            ControlFlow::Continue(())
        })
    }
}

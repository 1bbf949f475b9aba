//! Leaves the columns that we add to a table out of an `INSERT .. SELECT *`.

use std::ops::ControlFlow;

use datafusion::common::{Result, internal_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, Query, SelectItem, SetExpr, TableFactor, Visit, Visitor,
};

use super::cursor::outline;
use crate::table::{ColumnOrigin, origin};

struct FindStar;

impl Visitor for FindStar {
    type Break = ();

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<()> {
        let is_star = |item: &SelectItem| {
            matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..))
        };
        if select.projection.iter().any(is_star) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }
}

/// Narrows `source` to the user's columns, if that makes them as many as are `wanted`.
pub(super) async fn drop_added_columns(
    source: &mut Query,
    wanted: usize,
    state: &mut SessionState,
) -> Result<()> {
    if source.visit(&mut FindStar).is_continue() {
        return Ok(());
    }
    let alone = Statement::Statement(Box::new(ast::Statement::Query(Box::new(source.clone()))));
    // Planning the whole statement reports any error.
    let Ok(plan) = state.statement_to_plan(alone).await else { return Ok(()) };
    let all = 0..plan.schema().fields().len();
    let kept: Vec<_> =
        all.clone().filter(|&place| origin(&plan, place) != ColumnOrigin::Implicit).collect();
    if all.len() == wanted || kept.len() != wanted {
        return Ok(());
    }

    let names = |places: Vec<usize>| {
        places.iter().map(|place| format!("c{place}")).collect::<Vec<_>>().join(", ")
    };
    let mut narrowed = outline(&format!(
        "SELECT {} FROM (SELECT 1) AS source ({})",
        names(kept),
        names(all.collect())
    ))?;
    let SetExpr::Select(select) = narrowed.body.as_mut() else {
        return internal_err!("not a SELECT");
    };
    if let TableFactor::Derived { subquery, .. } = &mut select.from[0].relation {
        std::mem::swap(subquery.as_mut(), source);
    }
    *source = *narrowed;
    // Its `ORDER BY` still decides the new rows' IDs.
    state.config_mut().options_mut().sql_parser.enable_subquery_sort_elimination = false;
    Ok(())
}

//! The joins that DataFusion would get wrong, or refuse with no explanation.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    JoinOperator, Select, TableFactor, TableWithJoins, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;

use super::asof_planner::reads_left_row;
use super::cursor::is;
use super::names::visit;
use crate::sql::natural_join_type;

pub(super) fn asof_refusal() -> DataFusionError {
    plan_datafusion_err!(
        "DataFusion has no ASOF JOIN: write asof_join(a, b, keys => key, application_time => 'time', \
         app_time => time). Or write a JOIN b ON a.key = b.key AND b.time <= a.time, and keep \
         the latest match with QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY b.time DESC) = 1"
    )
}

/// Whether a statement that cannot be parsed has another engine's `ASOF JOIN` in it.
pub(super) fn spells_asof_join(words: &[TokenWithSpan]) -> bool {
    let begins_join = |word: &TokenWithSpan| {
        ["JOIN", "INNER", "LEFT", "RIGHT", "FULL"].iter().any(|it| is(&word.token, it))
    };
    words.windows(2).any(|pair| is(&pair[0].token, "ASOF") && begins_join(&pair[1]))
}

/// Refuses an `ASOF JOIN`, and puts each join that our planners take in parentheses.
pub(super) fn adjust(statement: &mut Statement) -> Result<()> {
    visit(statement, &mut Joins).break_value().map_or(Ok(()), Err)
}

struct Joins;

impl VisitorMut for Joins {
    type Break = DataFusionError;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        select.from.iter_mut().try_for_each(|list| adjust_list(list, false))
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<DataFusionError> {
        match table {
            TableFactor::NestedJoin { table_with_joins, .. } => adjust_list(table_with_joins, true),
            _ => ControlFlow::Continue(()),
        }
    }
}

fn adjust_list(list: &mut TableWithJoins, is_nested: bool) -> ControlFlow<DataFusionError> {
    if list.joins.iter().any(|join| matches!(join.join_operator, JoinOperator::AsOf { .. })) {
        return ControlFlow::Break(asof_refusal());
    }
    let is_ours = |join| natural_join_type(join).is_some() || reads_left_row(join);
    let bare = &list.joins[..list.joins.len().saturating_sub(is_nested.into())];
    if let Some(last) = bare.iter().rposition(is_ours) {
        let joins = list.joins.drain(..=last).collect();
        let table_with_joins = Box::new(TableWithJoins { relation: list.relation.clone(), joins });
        list.relation = TableFactor::NestedJoin { table_with_joins, alias: None };
    }
    ControlFlow::Continue(())
}

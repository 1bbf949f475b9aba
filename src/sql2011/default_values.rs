//! `DEFAULT` as a value in a write.

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{Assignment, AssignmentTarget, Expr, ObjectName, Values};

use super::names::normalizes;
use crate::BitemporalTable;

pub(super) fn is_default(value: &Expr) -> bool {
    matches!(value, Expr::Identifier(name) if name.quote_style.is_none() && name.value.eq_ignore_ascii_case("default"))
}

/// Puts each column's default, or NULL, in the place of the word.
pub(super) struct DefaultValues<'a> {
    pub table: &'a BitemporalTable,
    pub state: &'a SessionState,
}

impl DefaultValues<'_> {
    fn fill(&self, column: &ObjectName, value: &mut Expr) -> Result<()> {
        if let Some(name) =
            column.0.last().and_then(|part| part.as_ident()).filter(|_| is_default(value))
        {
            let name = IdentNormalizer::new(normalizes(self.state)).normalize(name.clone());
            *value = self.table.writable()?.defaults.syntax(&name, self.state)?;
        }
        Ok(())
    }

    pub fn in_values(&self, columns: &[ObjectName], values: &mut Values) -> Result<()> {
        let mut cells = values.rows.iter_mut().flat_map(|row| columns.iter().zip(&mut row.content));
        cells.try_for_each(|(column, value)| self.fill(column, value))
    }

    pub fn in_assignments(&self, assignments: &mut [Assignment]) -> Result<()> {
        // There the word can read a column of that name.
        if self.table.source().snapshot().schema().index_of("default").is_ok() {
            return Ok(());
        }
        assignments.iter_mut().try_for_each(|Assignment { target, value }| match target {
            AssignmentTarget::ColumnName(column) => self.fill(column, value),
            AssignmentTarget::Tuple(_) => Ok(()),
        })
    }
}

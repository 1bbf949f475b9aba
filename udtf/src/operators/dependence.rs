//! Which of its inputs' rows each row of an operator's result depends on. A materialized view uses that
//! to run the operator on just the rows that a change can reach.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use datafusion_bitemporal_table::{PeriodColumns, Projection};

use super::periods::{InputPeriods, OperatorAxis};
use super::{Input, Operand};
use crate::expressions::{ExprCompiler, columns_read};

/// How an operator's result depends on its inputs.
#[derive(Debug)]
pub struct Dependence {
    /// One for each input.
    pub inputs: Vec<InputDependence>,
    /// The first input's period, if the result at an instant depends on just the rows that hold then.
    /// The result's own period is its last two columns.
    pub instant_by_instant: Option<PeriodColumns>,
}

/// How an operator's result depends on one input. Expressions name that input's columns.
#[derive(Debug)]
pub struct InputDependence {
    /// The columns that it reads.
    pub columns: BTreeSet<usize>,
    /// Rows bear on each other only where these are equal.
    pub keys: Vec<Expr>,
    /// Whether each of its rows gives its own part of the result, whatever its other rows are.
    pub is_linear: bool,
    /// For the first columns of the result, the value in this input that each has, if one does. In a
    /// join, that of an input that is not linear may be NULL instead.
    pub origins: Vec<Option<Expr>>,
}

impl InputDependence {
    /// Binds one of its expressions to a batch of just its `columns`, out of those in `input`.
    pub fn compile(
        &self,
        expr: &Expr,
        input: &Schema,
        session: &dyn Session,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        let columns = Projection::new(input, self.columns.iter().copied().collect())?;
        ExprCompiler::new(session, columns)?.compile(expr)
    }

    /// For an input whose `keys` are the result's first columns, and which is read for `others` too.
    pub(super) fn on_keys<'a>(
        operand: &Operand,
        periods: &[PeriodColumns],
        keys: &'a [Expr],
        others: impl IntoIterator<Item = &'a Expr>,
    ) -> Result<Self> {
        let schema = operand.schema();
        let mut columns = columns_read(&schema, keys.iter().chain(others))?;
        columns.extend(columns_read(&schema, &operand.filter)?);
        columns.extend(periods.iter().flat_map(|period| period.columns));
        let origins = keys.iter().cloned().map(Some).collect();
        Ok(Self { columns, keys: keys.to_vec(), is_linear: false, origins })
    }
}

impl InputPeriods {
    /// Whether no input is a table whose past is read.
    pub(super) fn are_of_current_rows(&self, operands: &[Operand]) -> bool {
        let is_past = !matches!(self.over, OperatorAxis::Application(_));
        let reads_past =
            |it: &Operand| matches!(it.input, Input::Table(_)) && (is_past || it.as_of.is_some());
        !operands.iter().any(reads_past)
    }
}

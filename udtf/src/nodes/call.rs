//! A call of one of our functions, as a node of the logical plan.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt::{self, Debug, Formatter};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, DFSchemaRef, Result, plan_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

use crate::arguments::{Arguments, Constants, parameters};

/// Qualifies the columns of every call. DataFusion moves an expression into a node's input where
/// that has columns of the same names, and no input has this qualifier.
pub(crate) const QUALIFIER: &str = "bitemporal_call";

/// One of our functions.
pub trait TableFunction: Copy + Debug + Eq + Send + Sync + 'static {
    /// What checking a call finds out. It depends on the inputs' columns, and not on their rows.
    type Checked: Debug + Send + Sync;

    /// The name in SQL.
    fn name(self) -> &'static str;

    /// Checks the arguments that decide the result's columns, and gives those.
    fn check(
        self,
        arguments: &Arguments,
        inputs: &[LogicalPlan],
    ) -> Result<(Self::Checked, Vec<FieldRef>)>;

    /// Checks the times, lengths and counts, so that a wrong one is an error before the query runs.
    fn check_values(call: &CallNode<Self>, constants: Constants) -> Result<()>;
}

/// A function with its arguments and inputs.
#[derive(Debug)]
pub struct CallNode<F: TableFunction> {
    /// The function.
    pub function: F,
    /// Its arguments.
    pub arguments: Arc<Arguments>,
    /// Its inputs.
    pub inputs: Vec<LogicalPlan>,
    pub(crate) checked: Arc<F::Checked>,
    parameters: Vec<Expr>,
    schema: DFSchemaRef,
}

impl<F: TableFunction> CallNode<F> {
    /// Checks a new call. Values are checked now, unless a parameter is still to be filled in.
    pub fn new(
        function: F,
        mut arguments: Arguments,
        inputs: Vec<LogicalPlan>,
        constants: Constants,
    ) -> Result<Self> {
        inputs.iter().try_for_each(check_input)?;
        let Arguments { aggregates, group_by, columns, .. } = &mut arguments;
        for item in aggregates.iter_mut().chain(group_by).chain(columns) {
            // A column keeps its name when a parameter in it gets a value.
            if !parameters::find([&*item]).is_empty() && !matches!(item, Expr::Alias(_)) {
                *item = item.clone().alias(item.qualified_name().1);
            }
        }
        let call = Self::of(function, arguments, inputs)?;
        if call.parameters.is_empty() {
            F::check_values(&call, constants)?;
        }
        Ok(call)
    }

    /// A call that a rewrite has made from the parts of checked ones.
    pub(crate) fn of(
        function: F,
        mut arguments: Arguments,
        inputs: Vec<LogicalPlan>,
    ) -> Result<Self> {
        let (checked, fields) = function.check(&arguments, &inputs)?;
        Ok(Self {
            function,
            parameters: parameters::find(arguments.exprs_mut().map(|expr| &*expr)),
            arguments: Arc::new(arguments),
            inputs,
            checked: Arc::new(checked),
            schema: Arc::new(DFSchema::try_from_qualified_schema(QUALIFIER, &Schema::new(fields))?),
        })
    }

    /// This call over `inputs`, which have the same columns as its own.
    pub(crate) fn over(&self, inputs: Vec<LogicalPlan>) -> Self {
        Self {
            function: self.function,
            arguments: Arc::clone(&self.arguments),
            inputs,
            checked: Arc::clone(&self.checked),
            parameters: self.parameters.clone(),
            schema: Arc::clone(&self.schema),
        }
    }

    /// The result's columns.
    pub fn columns(&self) -> &SchemaRef {
        self.schema.inner()
    }

    /// A plan with this node at its root.
    pub fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }

    /// This call with the value of each subquery among its arguments.
    pub(crate) async fn evaluated(&self, session: &dyn Session) -> Result<Self> {
        let values = parameters::evaluate(session, self.parameters.clone()).await?;
        self.with_exprs_and_inputs(values, self.inputs.clone())
    }
}

fn check_input(input: &LogicalPlan) -> Result<()> {
    let mut names = HashSet::new();
    if let Some(repeated) = input.schema().fields().iter().find(|field| !names.insert(field.name()))
    {
        return plan_err!("an input has two columns named \"{}\": rename one", repeated.name());
    }
    if !input.all_out_ref_exprs().is_empty() {
        return plan_err!(
            "an input cannot read a column of the query around it: join that to the result instead"
        );
    }
    let visited = input.apply_with_subqueries(|node| match node {
        LogicalPlan::RecursiveQuery(_) => Ok(TreeNodeRecursion::Jump),
        LogicalPlan::TableScan(scan) if source_as_provider(&scan.source).is_ok_and(|it| it.is::<CteWorkTable>()) => {
            plan_err!("a temporal function cannot read the recursive query that it is in: apply it to the result")
        }
        _ => Ok(TreeNodeRecursion::Continue),
    });
    visited.map(drop)
}

impl<F: TableFunction> Clone for CallNode<F> {
    fn clone(&self) -> Self {
        self.over(self.inputs.clone())
    }
}

impl<F: TableFunction> PartialEq for CallNode<F> {
    fn eq(&self, other: &Self) -> bool {
        self.function == other.function
            && self.arguments == other.arguments
            && self.inputs == other.inputs
    }
}

impl<F: TableFunction> Eq for CallNode<F> {}

impl<F: TableFunction> PartialOrd for CallNode<F> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl<F: TableFunction> Hash for CallNode<F> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.function.name(), &self.parameters, &self.inputs).hash(state);
    }
}

impl<F: TableFunction> UserDefinedLogicalNodeCore for CallNode<F> {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        self.parameters.clone()
    }

    fn fmt_for_explain(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.function.name(), self.arguments)
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        // A filter on the input is not one on the result: an aggregate has rows for empty windows.
        if let LogicalPlan::Filter(filter) = &inputs[0]
            && !filter.predicate.any_column_refs()
            && *filter.input == self.inputs[0]
        {
            let mut arguments = Arguments::clone(&self.arguments);
            arguments.result_filters.push(filter.predicate.clone());
            return Self::of(self.function, arguments, self.inputs.clone());
        }
        let has_same_columns =
            inputs.iter().zip(&self.inputs).all(|(new, old)| new.schema() == old.schema());
        if has_same_columns && exprs == self.parameters {
            return Ok(self.over(inputs));
        }
        let mut arguments = Arguments::clone(&self.arguments);
        parameters::replace(arguments.exprs_mut(), exprs)?;
        Self::of(self.function, arguments, inputs)
    }
}

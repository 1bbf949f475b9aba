//! The temporal operators, as tables that DataFusion can plan around.

mod operand;
mod periods;
mod range_aggregate;
mod reading;
mod subplan;
mod temporal_aggregate;
mod temporal_changes;
mod temporal_join;
mod temporal_sets;

use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{Details, SetKind};
use datafusion_bitemporal_table::{Projection, TimeType, free_name};

pub use operand::{Input, Operand};

use crate::fingerprint::scan_name;
use crate::{Constants, Parameter};

/// The operators.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    /// `temporal_aggregate`.
    Aggregate,
    /// `temporal_join`.
    Join,
    /// `temporal_coalesce`.
    Coalesce,
    /// `temporal_union`, `temporal_except` and `temporal_intersect`.
    Set(SetKind),
    /// `temporal_changes`.
    Changes,
    /// `range_aggregate`.
    RangeAggregate,
}

impl Operator {
    /// All of them.
    pub const ALL: [Self; 8] = [
        Self::Aggregate,
        Self::Join,
        Self::Coalesce,
        Self::Set(SetKind::Union),
        Self::Set(SetKind::Except),
        Self::Set(SetKind::Intersect),
        Self::Changes,
        Self::RangeAggregate,
    ];

    /// The name in SQL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Aggregate => "temporal_aggregate",
            Self::Join => "temporal_join",
            Self::Coalesce => "temporal_coalesce",
            Self::Set(SetKind::Union) => "temporal_union",
            Self::Set(SetKind::Except) => "temporal_except",
            Self::Set(SetKind::Intersect) => "temporal_intersect",
            Self::Changes => "temporal_changes",
            Self::RangeAggregate => "range_aggregate",
        }
    }

    /// How many inputs it takes.
    pub fn inputs(self) -> usize {
        if matches!(self, Self::Join | Self::Set(_) | Self::RangeAggregate) { 2 } else { 1 }
    }

    /// The names of its arguments in SQL.
    pub fn parameters(self) -> &'static [&'static str] {
        match self {
            Self::Aggregate => {
                &["aggregates", "group_by", "filter", "range", "period", "over", "as_of"]
            }
            Self::Join => &["keys", "how", "left_period", "right_period", "over", "as_of"],
            Self::Coalesce => &["columns", "filter", "period", "over", "as_of"],
            Self::Set(_) => &["columns", "left_period", "right_period", "over", "as_of"],
            Self::Changes => &["since", "until", "net", "filter", "period", "as_of"],
            Self::RangeAggregate => &["index"],
        }
    }
}

/// The arguments that are not about one input. Constants stay expressions until a query runs.
#[derive(Clone, Debug, Default)]
pub struct OperatorArguments {
    /// The axis or period to work along.
    pub over: Option<Expr>,
    /// Expressions over aggregates.
    pub aggregates: Vec<Expr>,
    /// Expressions to group by.
    pub group_by: Vec<Expr>,
    /// How far back each instant looks.
    pub range: Option<Expr>,
    /// Pairs of a left and a right expression.
    pub keys: Vec<[Expr; 2]>,
    /// The kind of join.
    pub how: Option<Expr>,
    /// Expressions over each input, whose values make up a set.
    pub columns: Vec<Expr>,
    /// The system time that changes come after.
    pub since: Option<Expr>,
    /// The last system time of changes.
    pub until: Option<Expr>,
    /// Whether changes that cancel out are left out.
    pub net: Option<Expr>,
    /// The name of a range-aggregate index.
    pub index: Option<Expr>,
}

impl OperatorArguments {
    /// The place for the argument `name`, here or in the `first` input. Periods and keys have none.
    pub fn parameter<'a>(
        &'a mut self,
        name: &str,
        first: &'a mut Operand,
    ) -> Option<Parameter<'a>> {
        Some(match name {
            "aggregates" => Parameter::List(&mut self.aggregates),
            "group_by" => Parameter::List(&mut self.group_by),
            "columns" => Parameter::List(&mut self.columns),
            "filter" => Parameter::Predicate(&mut first.filter),
            "as_of" => Parameter::Constant(&mut first.as_of),
            "over" => Parameter::Constant(&mut self.over),
            "range" => Parameter::Constant(&mut self.range),
            "how" => Parameter::Constant(&mut self.how),
            "since" => Parameter::Constant(&mut self.since),
            "until" => Parameter::Constant(&mut self.until),
            "net" => Parameter::Constant(&mut self.net),
            "index" => Parameter::Constant(&mut self.index),
            _ => return None,
        })
    }
}

/// What a query wants of an operator.
struct Request<'a> {
    session: &'a dyn Session,
    operands: &'a [Operand],
    output: Projection,
    /// Those that the operator has said it takes.
    filters: &'a [Expr],
    details: Details,
}

/// One operator, with its arguments checked.
#[async_trait]
trait Body: Debug + Send + Sync {
    fn fields(&self) -> Vec<FieldRef>;

    /// Whether it can apply `filter`, which is over its result, to an input.
    fn takes(&self, _filter: &Expr) -> bool {
        false
    }

    async fn plan(&self, request: Request<'_>) -> Result<Arc<dyn ExecutionPlan>>;
}

/// An operator with its inputs and arguments. The inputs are read when a query runs.
#[derive(Clone, Debug)]
pub struct OperatorTable {
    operator: Operator,
    /// The inputs.
    pub operands: Vec<Operand>,
    body: Arc<dyn Body>,
    schema: SchemaRef,
    /// Tells this call from any other.
    scan_name: TableReference,
}

impl OperatorTable {
    /// Checks `arguments` against `operands`, of which there are as many as `operator` takes.
    pub fn new(
        operator: Operator,
        operands: Vec<Operand>,
        arguments: &OperatorArguments,
        options: &ConfigOptions,
    ) -> Result<Self> {
        let constants = Constants::at_present(options);
        let inputs = operands.iter().map(Operand::identity).collect::<Result<Vec<_>>>()?;
        let scan_name = scan_name(operator.name(), &(inputs, arguments));
        let operands = operands.into_iter().map(Operand::checked).collect::<Result<Vec<_>>>()?;
        let body: Arc<dyn Body> = match operator {
            Operator::Aggregate => {
                Arc::new(temporal_aggregate::check(&operands, arguments, constants)?)
            }
            Operator::Join => Arc::new(temporal_join::check(&operands, arguments, constants)?),
            Operator::Coalesce => {
                Arc::new(temporal_sets::check(SetKind::Union, &operands, arguments, constants)?)
            }
            Operator::Set(kind) => {
                Arc::new(temporal_sets::check(kind, &operands, arguments, constants)?)
            }
            Operator::Changes => {
                Arc::new(temporal_changes::check(&operands, arguments, constants)?)
            }
            Operator::RangeAggregate => {
                Arc::new(range_aggregate::check(&operands, arguments, constants)?)
            }
        };
        let schema = Arc::new(Schema::new(body.fields()));
        Ok(Self { operator, operands, body, schema, scan_name })
    }

    /// Whether a column of the result that has the name of one of the first input's is that column.
    pub fn gives_rows(&self) -> bool {
        matches!(self.operator, Operator::Changes | Operator::Join)
    }

    /// A plan that reads the result, under the operator's name.
    pub fn into_plan(self) -> Result<LogicalPlanBuilder> {
        let (name, call) = (self.operator.name(), self.scan_name.clone());
        LogicalPlanBuilder::scan(call, provider_as_source(Arc::new(self)), None)?.alias(name)
    }
}

#[async_trait]
impl TableProvider for OperatorTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Unsupported};
        Ok(filters
            .iter()
            .map(|filter| if self.body.takes(filter) { Exact } else { Unsupported })
            .collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let (output, mut details) = (Projection::new(&self.schema, columns)?, Details::default());
        details.add("function", self.operator.name());
        self.body
            .plan(Request { session, operands: &self.operands, output, filters, details })
            .await
    }
}

/// Adds `period_start` and `period_end`, with `prefix` and under names that are free.
fn add_period(fields: &mut Vec<FieldRef>, prefix: &str, time: &TimeType) {
    for edge in ["start", "end"] {
        add_field(fields, &format!("{prefix}period_{edge}"), time.data_type().clone());
    }
}

fn add_field(fields: &mut Vec<FieldRef>, name: &str, data_type: arrow::datatypes::DataType) {
    let name = free_name(name, |name| fields.iter().any(|field| field.name() == name));
    fields.push(Arc::new(Field::new(name, data_type, true)));
}

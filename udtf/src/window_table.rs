//! A call of a window function, as a table that DataFusion can plan around.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Column, DFSchema, Result, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{
    BitemporalWindowExec, Details, MetadataColumn, Output, StepContents, WindowQuery,
    metadata_fields,
};
use datafusion_bitemporal_table::{Projection, SnapshotSource};

use crate::arguments::{Constants, ResolvedPath, choose_period, resolve_path};
use crate::expressions::{can_evaluate, columns_read, predicate, typed_filter};
use crate::fingerprint::{address, scan_name};
use crate::steps::{step_tests, wanted_steps};
use crate::window_aggregate::Aggregates;
use crate::{Arguments, Settings, window_changes, window_rows};

/// The three window functions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    /// `window_rows`.
    Rows,
    /// `window_changes`.
    Changes,
    /// `window_aggregate`.
    Aggregate,
}

impl Function {
    /// All three.
    pub const ALL: [Self; 3] = [Self::Rows, Self::Changes, Self::Aggregate];

    /// The name in SQL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rows => "window_rows",
            Self::Changes => "window_changes",
            Self::Aggregate => "window_aggregate",
        }
    }
}

/// A window function with its table and arguments. The table is read when a query runs.
#[derive(Clone, Debug)]
pub struct WindowTable {
    pub(crate) function: Function,
    source: Arc<dyn SnapshotSource>,
    table_name: String,
    pub(crate) arguments: Arguments,
    pub(crate) aggregates: Option<Aggregates>,
    schema: SchemaRef,
}

impl WindowTable {
    /// Checks `arguments` against the table as it is now. `table_name` is for `EXPLAIN`.
    pub fn new(
        function: Function,
        source: Arc<dyn SnapshotSource>,
        table_name: String,
        mut arguments: Arguments,
        options: &ConfigOptions,
    ) -> Result<Self> {
        let constants = Constants::at_present(options);
        let snapshot = choose_period(&arguments, source.snapshot(), constants)?;
        resolve_path(&arguments, &source, &snapshot, constants, Details::default())?;
        let table = DFSchema::try_from(Arc::clone(snapshot.schema()))?;
        arguments.filter =
            arguments.filter.map(|filter| typed_filter(filter, &table)).transpose()?;

        let lists = [("aggregates", &arguments.aggregates), ("group_by", &arguments.group_by)];
        let aggregates = match (function, lists.iter().find(|(_, list)| !list.is_empty())) {
            (Function::Aggregate, _) => {
                Some(Aggregates::new(&arguments.group_by, &arguments.aggregates, &table)?)
            }
            (_, Some((name, _))) => {
                return plan_err!("{} takes no {name}: use window_aggregate", function.name());
            }
            (_, None) => None,
        };
        let body = match &aggregates {
            Some(aggregates) => aggregates.fields.clone(),
            None if function == Function::Changes => window_changes::fields(snapshot.schema()),
            None => window_rows::fields(snapshot.schema()),
        };
        let metadata = metadata_fields(snapshot.layout(), |name| {
            body.iter().any(|field| field.name() == name)
        });
        let schema = Arc::new(Schema::new(
            metadata.map(Arc::new).into_iter().chain(body).collect::<Vec<_>>(),
        ));
        Ok(Self { function, source, table_name, arguments, aggregates, schema })
    }

    /// Another call on the same table.
    pub fn with_call(
        &self,
        function: Function,
        arguments: Arguments,
        options: &ConfigOptions,
    ) -> Result<Self> {
        Self::new(function, Arc::clone(&self.source), self.table_name.clone(), arguments, options)
    }

    /// The table.
    pub fn source(&self) -> &Arc<dyn SnapshotSource> {
        &self.source
    }

    /// Whether the result has the table's own columns.
    pub fn gives_rows(&self) -> bool {
        self.aggregates.is_none()
    }

    /// The same call, reading its table through `source`.
    pub fn with_source(&self, source: Arc<dyn SnapshotSource>) -> Self {
        Self { source, ..self.clone() }
    }

    /// The columns of the table itself.
    pub fn table_schema(&self) -> SchemaRef {
        Arc::clone(self.source.snapshot().schema())
    }

    /// A plan that reads the result, under the function's name.
    pub fn into_plan(self) -> Result<LogicalPlanBuilder> {
        let name = self.function.name();
        let keeps_empty_steps = self.aggregates.as_ref().map(|it| it.keeps_empty_steps);
        let call = scan_name(name, &(address(&self.source), &self.arguments, keeps_empty_steps));
        LogicalPlanBuilder::scan(call, provider_as_source(Arc::new(self)), None)?.alias(name)
    }

    /// `test`, which is over the result, as a test of the table's rows, if it is one.
    fn over_table(&self, test: &Expr, table: &Schema) -> Option<Expr> {
        let is_own = |column: &Column| table.index_of(&column.name).is_ok();
        match &self.aggregates {
            Some(aggregates) => aggregates.over_rows(test),
            None => test.column_refs().into_iter().all(is_own).then(|| test.clone()),
        }
    }
}

#[async_trait]
impl TableProvider for WindowTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    // DataFusion's own filter would merge the batches of different steps.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Unsupported};
        Ok(filters
            .iter()
            .map(|filter| if can_evaluate(filter) { Exact } else { Unsupported })
            .collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let options = session.config_options();
        let constants = Constants::of(session);
        let snapshot = choose_period(&self.arguments, self.source.latest().await?, constants)?;
        let table = snapshot.schema();
        let mut details = Details::default();
        details.add("function", self.function.name());
        details.add("table", &self.table_name);
        let ResolvedPath { path, follow, mut details } =
            resolve_path(&self.arguments, &self.source, &snapshot, constants, details)?;

        let (mut before, mut after) = (Vec::from_iter(self.arguments.filter.clone()), Vec::new());
        for test in filters {
            match self.over_table(test, table) {
                Some(test) => before.push(test),
                None => after.push(test.clone()),
            }
        }
        details.add_list("filter", before.iter().map(Expr::human_display));
        details.add_list("result_filter", after.iter().map(Expr::human_display));

        let columns =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let mut needed = columns_read(&self.schema, &after)?;
        needed.extend(&columns);
        let supplied: Vec<usize> = needed.range(MetadataColumn::ALL.len()..).copied().collect();
        let wanted: Vec<usize> =
            supplied.iter().map(|column| column - MetadataColumn::ALL.len()).collect();
        let reader = match &self.aggregates {
            Some(aggregates) => StepContents::Aggregates(aggregates.aggregation(
                session,
                table,
                &wanted,
                &mut details,
            )?),
            None if self.function == Function::Changes => window_changes::reader(table, wanted)?,
            None => window_rows::reader(table, wanted)?,
        };
        let query = WindowQuery {
            steps: wanted_steps(&path, snapshot.layout(), &self.schema, &after)?,
            step_filter: predicate(session, &self.schema, step_tests(&self.schema, &after))?,
            path,
            follow,
            filter: predicate(session, table, before)?,
            reader,
            output: Output {
                columns: Projection::new(&self.schema, columns)?,
                filter: predicate(session, &self.schema, after)?,
                supplied,
            },
            limit,
            details,
            snapshot,
        };
        Ok(Arc::new(BitemporalWindowExec::new(query, Settings::of(options).pack_steps)))
    }
}

//! `bitemporal_tables()`, which lists a session's bitemporal tables.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, StringArray, UInt64Array};
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{FIRST_PERIOD, Layout, Snapshot};

use super::BitemporalTable;

/// The function, and the table that it gives.
#[derive(Debug)]
pub(crate) struct TableListing(SchemaRef);

struct ListedTable {
    /// Its catalog, schema and name.
    name: [String; 3],
    snapshot: Arc<Snapshot>,
    is_versioned: bool,
    first_commit: Option<Tick>,
}

impl TableListing {
    pub const NAME: &str = "bitemporal_tables";

    pub fn new() -> Self {
        Self(describe(&[]).expect("the columns have one length").schema())
    }
}

fn names(layout: &Layout, columns: &[usize]) -> Option<String> {
    let names: Vec<_> = columns.iter().map(|&at| layout.stored.field(at).name().as_str()).collect();
    (!names.is_empty()).then(|| names.join(","))
}

fn application_periods(table: &Arc<Snapshot>) -> Option<String> {
    let one = |layout: &Layout| {
        let columns = names(layout, &layout.periods.application.as_ref()?.columns)?;
        Some(if layout.period_name == FIRST_PERIOD {
            columns
        } else {
            format!("{}({columns})", layout.period_name)
        })
    };
    let all: Vec<_> = table.periods().filter_map(|it| one(it.layout())).collect();
    (!all.is_empty()).then(|| all.join(", "))
}

fn describe(tables: &[ListedTable]) -> Result<RecordBatch> {
    let text = |value: &dyn Fn(&ListedTable) -> Option<String>| {
        Arc::new(tables.iter().map(value).collect::<StringArray>()) as ArrayRef
    };
    let count = |value: &dyn Fn(&Snapshot) -> usize| {
        Arc::new(UInt64Array::from_iter_values(tables.iter().map(|it| value(&it.snapshot) as u64)))
            as ArrayRef
    };
    let shown = |table: &ListedTable, time: Option<Tick>| {
        Some(table.snapshot.layout().periods.system.as_ref()?.time.show(time?))
    };
    let load = |table: &Snapshot| match table.remote() {
        Some(_) => "cluster",
        None if table.is_on_demand() => "on_demand",
        None => "eager",
    };
    let columns = [
        ("table_catalog", text(&|it| Some(it.name[0].clone()))),
        ("table_schema", text(&|it| Some(it.name[1].clone()))),
        ("table_name", text(&|it| Some(it.name[2].clone()))),
        ("load", text(&|it| Some(load(&it.snapshot).to_owned()))),
        (
            "versioned",
            Arc::new(tables.iter().map(|it| Some(it.is_versioned)).collect::<BooleanArray>()),
        ),
        (
            "system_time",
            text(&|it| {
                names(it.snapshot.layout(), &it.snapshot.layout().periods.system.as_ref()?.columns)
            }),
        ),
        ("application_time", text(&|it| application_periods(&it.snapshot))),
        ("key", text(&|it| names(it.snapshot.layout(), &it.snapshot.layout().key))),
        ("rows", count(&Snapshot::rows)),
        ("partitions", count(&Snapshot::partition_count)),
        ("memory_bytes", count(&|it| it.bytes() + it.cached_bytes())),
        ("first_commit", text(&|it| shown(it, it.first_commit))),
        ("last_commit", text(&|it| shown(it, it.snapshot.commit_state().last_commit))),
    ];
    Ok(RecordBatch::try_from_iter_with_nullable(
        columns.map(|(name, values)| (name, values, true)),
    )?)
}

impl TableFunctionImpl for TableListing {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        match args.exprs() {
            [] => Ok(Arc::new(Self(Arc::clone(&self.0)))),
            _ => plan_err!("{} takes no arguments: choose tables with WHERE", Self::NAME),
        }
    }
}

#[async_trait]
impl TableProvider for TableListing {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // On demand, finding the first commit may take a pass over the periods.
        let first_commit = self.0.index_of("first_commit")?;
        let wants_first = projection.is_none_or(|columns| columns.contains(&first_commit));
        let (catalogs, mut tables) = (session.catalog_list(), Vec::new());
        for catalog_name in catalogs.catalog_names() {
            let Some(catalog) = catalogs.catalog(&catalog_name) else { continue };
            for schema_name in catalog.schema_names() {
                let Some(schema) = catalog.schema(&schema_name) else { continue };
                for name in schema.table_names() {
                    let provider = schema.table(&name).await?;
                    let Some(table) =
                        provider.as_ref().and_then(|it| it.downcast_ref::<BitemporalTable>())
                    else {
                        continue;
                    };
                    let (snapshot, is_versioned) =
                        (table.source.latest().await?, table.source.is_versioned());
                    let times = if is_versioned && wants_first {
                        Some(snapshot.read_times().await?.system)
                    } else {
                        None
                    };
                    let first_commit = times.filter(|it| !it.is_empty()).map(|it| it.min);
                    let name = [catalog_name.clone(), schema_name.clone(), name];
                    tables.push(ListedTable { name, snapshot, is_versioned, first_commit });
                }
            }
        }
        tables.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(MemorySourceConfig::try_new_exec(
            &[vec![describe(&tables)?]],
            self.schema(),
            projection.cloned(),
        )?)
    }
}

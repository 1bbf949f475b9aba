//! A view's query over one snapshot of each of its tables.

use std::any::Any;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, TableReference};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use datafusion_bitemporal_table::{Snapshot, SnapshotSource};
use datafusion_bitemporal_udtf::nodes::{CallNode, TableNode, node_of};
use datafusion_bitemporal_udtf::{Arguments, Operator, raised};

use crate::BitemporalTable;
use crate::live::{KnownTable, LiveTable};
use crate::storage::{TableIdentity, TableReadPosition};
use crate::table::{StatementSource, TravelNode, source_of, with_present_columns};

pub(super) struct PinnedQuery {
    /// It is optimized.
    pub plan: LogicalPlan,
    /// The result's columns, any of which may hold NULL.
    pub schema: SchemaRef,
    pub tables: Vec<PinnedTable>,
    /// Changes whenever the query may mean something else.
    pub fingerprint: String,
    /// A function in it whose value can change while the tables do not.
    pub unstable_function: Option<String>,
    /// The IDs of the tables in memory.
    pub known_tables: Vec<KnownTable>,
}

pub(super) struct PinnedTable {
    pub name: TableReference,
    pub position: TableReadPosition,
    pub contents: PinnedContents,
    /// Where the table was before it was pinned.
    address: usize,
}

pub(super) enum PinnedContents {
    Ours {
        source: Arc<dyn SnapshotSource>,
        snapshot: Arc<Snapshot>,
        live: Option<Arc<LiveTable>>,
    },
    /// A copy of a `MemTable`, which shares its arrays.
    InMemory {
        table: Arc<MemTable>,
        rows: usize,
    },
    /// Any other table. Nothing tells whether it has changed.
    Foreign,
}

enum PlanLeaf {
    Ours(Arc<dyn SnapshotSource>),
    Other(Arc<dyn TableProvider>),
}

pub(super) fn address_of<T: ?Sized>(pointer: &Arc<T>) -> usize {
    Arc::as_ptr(pointer).cast::<()>().addr()
}

impl PlanLeaf {
    fn of(node: &LogicalPlan) -> Result<Option<(TableReference, Self)>> {
        let name = match node {
            LogicalPlan::TableScan(scan) if source_of(node).is_none() => {
                let provider = source_as_provider(&scan.source)?;
                return Ok(Some((scan.table_name.clone(), Self::Other(provider))));
            }
            LogicalPlan::TableScan(scan) => Some(&scan.table_name),
            _ => node_of::<TableNode>(node).map(|it| &it.name),
        };
        let name = name.or_else(|| node_of::<TravelNode>(node).map(|it| &it.name));
        Ok(name.cloned().zip(source_of(node).map(Self::Ours)))
    }

    fn address(&self) -> usize {
        match self {
            Self::Ours(source) => address_of(source),
            Self::Other(provider) => address_of(provider),
        }
    }
}

/// Gives tables in memory their IDs: the one that they had, or else a new one.
struct Identities<'a> {
    earlier: &'a [KnownTable],
    met: Vec<KnownTable>,
}

impl Identities<'_> {
    fn of(&mut self, addresses: Vec<usize>, guards: impl Any + Send + Sync) -> TableIdentity {
        let known = self.earlier.iter().find(|it| it.addresses == addresses);
        let id =
            known.map_or_else(|| uuid::Uuid::new_v4().simple().to_string(), |it| it.id.clone());
        self.met.push(KnownTable { id: id.clone(), addresses, _guards: Arc::new(guards) });
        TableIdentity::InMemory(id)
    }

    async fn pin_ours(
        &mut self,
        table: Arc<dyn SnapshotSource>,
    ) -> Result<(TableReadPosition, PinnedContents)> {
        let live = (Arc::clone(&table) as Arc<dyn Any + Send + Sync>).downcast::<LiveTable>().ok();
        let (snapshot, identity) = match &live {
            Some(live) => live.latest_with_identity().await?,
            None => (table.latest().await?, None),
        };
        // `ALTER TABLE` makes a new layout. A table that takes no commits is its snapshot.
        let state: Arc<dyn Any + Send + Sync> = match live {
            Some(_) => snapshot.layouts().swap_remove(0),
            None => Arc::clone(&snapshot) as _,
        };
        let identity = identity.unwrap_or_else(|| {
            let guards = (Arc::downgrade(&table), Arc::downgrade(&state));
            self.of(vec![address_of(&table), address_of(&state)], guards)
        });
        let source = Arc::new(StatementSource::at(table, Arc::clone(&snapshot)));
        Ok((
            TableReadPosition::of(&snapshot, identity),
            PinnedContents::Ours { source, snapshot, live },
        ))
    }

    async fn pin_other(
        &mut self,
        provider: Arc<dyn TableProvider>,
    ) -> Result<(TableReadPosition, PinnedContents)> {
        let Some(table) = provider.downcast_ref::<MemTable>() else {
            return Ok((TableReadPosition::default(), PinnedContents::Foreign));
        };
        let mut partitions = Vec::new();
        for batches in &table.batches {
            partitions.push(batches.read().await.clone());
        }
        let arrays = || partitions.iter().flatten().flat_map(RecordBatch::columns);
        let rows = partitions.iter().flatten().map(RecordBatch::num_rows).sum();
        let addresses = arrays().map(address_of).chain([rows]).collect();
        let identity = self.of(addresses, arrays().map(Arc::downgrade).collect::<Vec<_>>());
        let table = Arc::new(MemTable::try_new(table.schema(), partitions)?);
        let position =
            TableReadPosition { identity: Some(identity), ..TableReadPosition::default() };
        Ok((position, PinnedContents::InMemory { table, rows }))
    }
}

impl PinnedQuery {
    /// Pins the tables of `query`, which is not yet optimized. Those in `known` keep their IDs.
    pub async fn new(
        query: &LogicalPlan,
        known: &[KnownTable],
        state: &SessionState,
    ) -> Result<Self> {
        let raise = |node| Ok(raised(&node).map_or(Transformed::no(node), Transformed::yes));
        let query = query.clone().transform_down_with_subqueries(raise).data()?;
        let mut leaves = Vec::new();
        query.apply_with_subqueries(|node| {
            leaves.extend(PlanLeaf::of(node)?);
            Ok(TreeNodeRecursion::Continue)
        })?;
        let mut identities = Identities { earlier: known, met: Vec::new() };
        let mut tables = Vec::<PinnedTable>::new();
        for (name, leaf) in leaves {
            let address = leaf.address();
            if tables.iter().all(|table| table.address != address) {
                let (position, contents) = match leaf {
                    PlanLeaf::Ours(source) => identities.pin_ours(source).await?,
                    PlanLeaf::Other(provider) => identities.pin_other(provider).await?,
                };
                tables.push(PinnedTable { name, position, contents, address });
            }
        }

        let (fingerprint, unstable_function) = survey(&query, &tables, state)?;
        let names = Arc::clone(query.schema());
        let pinned = query.transform_up_with_subqueries(|node| pin(node, &tables)).data()?;
        let plan = state.optimize(&pinned)?;
        let fields = plan.schema().fields().iter().zip(names.fields());
        let fields =
            fields.map(|(it, named)| Field::clone(it).with_name(named.name()).with_nullable(true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Ok(Self {
            plan,
            schema,
            tables,
            fingerprint,
            unstable_function,
            known_tables: identities.met,
        })
    }
}

impl PinnedTable {
    /// Whether it is `table`.
    pub fn is(&self, table: &Arc<LiveTable>) -> bool {
        self.address == address_of(table)
    }

    /// Whether it is the one that a catalog holds as `provider`.
    pub fn is_behind(&self, provider: &Arc<dyn TableProvider>) -> bool {
        let ours = provider.downcast_ref::<BitemporalTable>().map(BitemporalTable::source);
        self.address == ours.map_or(address_of(provider), |source| address_of(&source))
    }

    /// About how many rows a query reads of it.
    pub fn rows(&self) -> usize {
        match &self.contents {
            PinnedContents::Ours { snapshot, .. } => snapshot.current_row_count(),
            PinnedContents::InMemory { rows, .. } => *rows,
            PinnedContents::Foreign => 0,
        }
    }
}

fn place_of(node: &LogicalPlan, tables: &[PinnedTable]) -> Result<Option<usize>> {
    let address = PlanLeaf::of(node)?.map(|(_, leaf)| leaf.address());
    Ok(tables.iter().position(|table| Some(table.address) == address))
}

fn pin(mut node: LogicalPlan, tables: &[PinnedTable]) -> Result<Transformed<LogicalPlan>> {
    match (place_of(&node, tables)?.map(|place| &tables[place].contents), &mut node) {
        (Some(PinnedContents::Ours { source, .. }), _) => {
            with_present_columns(node, Arc::clone(source)).map(Transformed::yes)
        }
        (Some(PinnedContents::InMemory { table, .. }), LogicalPlan::TableScan(scan)) => {
            scan.source = provider_as_source(Arc::clone(table) as _);
            Ok(Transformed::yes(node))
        }
        _ => Ok(Transformed::no(node)),
    }
}

/// A hash of `query`, and the name of any function in it that is not immutable. The hash may differ
/// between two builds, which costs only a recomputation.
fn survey(
    query: &LogicalPlan,
    tables: &[PinnedTable],
    state: &SessionState,
) -> Result<(String, Option<String>)> {
    let (mut hasher, mut unstable) = (DefaultHasher::new(), None);
    (env!("CARGO_PKG_VERSION"), datafusion::DATAFUSION_VERSION).hash(&mut hasher);
    (&state.config_options().execution.time_zone, query).hash(&mut hasher);
    query.apply_with_subqueries(|node| {
        let mut exprs = node.expressions();
        if let Some(call) = node_of::<CallNode<Operator>>(node) {
            let mut arguments = Arguments::clone(&call.arguments);
            exprs.extend(arguments.exprs_mut().map(|expr| expr.clone()));
            (arguments.to_string(), &exprs).hash(&mut hasher);
        }
        place_of(node, tables)?.hash(&mut hasher);
        for expr in &exprs {
            expr.apply(|part| {
                unstable = unstable.take().or_else(|| unstable_name(part));
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok((format!("{:016x}", hasher.finish()), unstable))
}

fn unstable_name(expr: &Expr) -> Option<String> {
    let (name, volatility) = match expr {
        Expr::ScalarFunction(call) => (call.name(), call.func.signature().volatility),
        Expr::AggregateFunction(call) => (call.func.name(), call.func.signature().volatility),
        Expr::HigherOrderFunction(call) => (call.name(), call.func.signature().volatility),
        Expr::ScalarVariable(_, names) => return Some(names.join(".")),
        _ => return None,
    };
    (volatility != Volatility::Immutable).then(|| format!("{name}()"))
}

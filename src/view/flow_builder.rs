//! Reads a view's optimized plan as a dataflow, or says why it is none.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::catalog::MemTable;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, JoinType, NullEquality, Result, TableReference, exec_err};
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, EmptyRelation, Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, Projection,
    TableScan, UserDefinedLogicalNodeCore,
};
use datafusion::physical_expr::create_physical_expr;
use datafusion_bitemporal_table::{self as table, SnapshotSource};
use datafusion_bitemporal_udtf::nodes::{CallNode, CallTable, TableFunction, TableNode, node_of};
use datafusion_bitemporal_udtf::{InputDependence, Operator, WindowFunction};

use super::dataflow::{
    BoundExpr, FlowInput, FlowKind, FlowNode, FlowOperation, FlowStep, StepRule, TableRead,
    columns_of,
};
use super::pinned::{PinnedContents, PinnedTable, address_of};
use super::totals::is_exact;
use crate::BitemporalTable;

/// Each level of the tree takes stack while its changes are worked out.
const MAX_DEPTH: usize = 64;

fn unsupported<T>(what: impl std::fmt::Display) -> Result<T> {
    exec_err!("the query has {what}, which is not kept up from changes")
}

pub(super) struct FlowBuilder<'a> {
    pub tables: &'a [PinnedTable],
    pub state: &'a SessionState,
}

impl FlowBuilder<'_> {
    /// Fails, with the reason, if `plan` cannot be kept up from changes.
    #[recursive::recursive]
    pub fn build(&self, plan: &LogicalPlan) -> Result<FlowNode> {
        let is_subquery = |it: &Expr| {
            Ok(matches!(
                it,
                Expr::ScalarSubquery(_)
                    | Expr::Exists(_)
                    | Expr::InSubquery(_)
                    | Expr::SetComparison(_)
            ))
        };
        if plan.expressions().iter().any(|it| it.exists(is_subquery).unwrap_or(true)) {
            return unsupported("a subquery in an expression");
        }
        match plan {
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => self.scan(scan),
            LogicalPlan::Values(_) | LogicalPlan::EmptyRelation(_) => Ok(constant(plan.clone())),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.build(&sort.input),
            LogicalPlan::TableScan(_) | LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => {
                unsupported("a LIMIT")
            }
            LogicalPlan::Window(_) => unsupported("a function with OVER"),
            LogicalPlan::RecursiveQuery(_) => unsupported("recursion"),
            _ => {
                let inputs = plan.inputs().into_iter().map(|input| self.build(input));
                self.step(plan.clone(), inputs.collect::<Result<_>>()?)
            }
        }
    }

    /// `expr` over `input`, unless it could not be moved to another batch.
    fn bind(&self, expr: &Expr, input: &DFSchema) -> Result<Option<BoundExpr>> {
        if expr.exists(|it| Ok(matches!(it, Expr::Lambda(_))))? {
            return Ok(None);
        }
        let (props, context) = (self.state.execution_props(), PhysicalPlanningContext::default());
        create_physical_expr(expr, input, props, &context).map(Some)
    }

    fn bind_all(&self, exprs: &[Expr], input: &DFSchema) -> Result<Vec<Option<BoundExpr>>> {
        exprs.iter().map(|expr| self.bind(expr, input)).collect()
    }

    fn step(&self, plan: LogicalPlan, nodes: Vec<FlowNode>) -> Result<FlowNode> {
        if nodes.iter().any(|node| node.depth() >= MAX_DEPTH) {
            return unsupported(format_args!("over {MAX_DEPTH} steps on top of each other"));
        }
        let unchanged = |node: FlowNode| {
            let origins = columns_of(node.schema.inner()).map(Some).collect();
            FlowInput { node, keys: Vec::new(), is_linear: true, origins }
        };
        let (mut inputs, mut rule) =
            (Vec::from_iter(nodes.into_iter().map(unchanged)), StepRule::RowByRow);
        match &plan {
            LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {}
            LogicalPlan::Unnest(_) => inputs[0].origins.clear(),
            LogicalPlan::Projection(projection) => {
                inputs[0].origins = self.bind_all(&projection.expr, &inputs[0].node.schema)?
            }
            LogicalPlan::Aggregate(aggregate) => {
                rule = self.aggregate(aggregate, &mut inputs[0])?
            }
            LogicalPlan::Join(join) => rule = self.join(join, &mut inputs)?,
            other => return unsupported(format_args!("the step {}", other.display())),
        }
        let schema = Arc::clone(plan.schema());
        let operation = match plan {
            LogicalPlan::Union(union) => FlowOperation::Union(union.schema),
            other => FlowOperation::Standard(other),
        };
        Ok(FlowNode { schema, kind: FlowKind::Step(FlowStep { operation, inputs, rule }) })
    }

    fn aggregate(&self, aggregate: &Aggregate, input: &mut FlowInput) -> Result<StepRule> {
        if aggregate.group_expr.iter().any(|it| matches!(it, Expr::GroupingSet(_))) {
            return unsupported("grouping sets");
        }
        input.origins = self.bind_all(&aggregate.group_expr, &input.node.schema)?;
        input.keys = input.origins.iter().flatten().cloned().collect();
        let is_exact = aggregate.aggr_expr.iter().all(|it| is_exact(it, &input.node.schema));
        Ok(StepRule::KeyByKey { period: None, is_exact })
    }

    fn join(&self, join: &Join, inputs: &mut [FlowInput]) -> Result<StepRule> {
        use JoinType::*;
        let [left, right] = inputs else { return unsupported("an unusual join") };
        if join.null_aware {
            return unsupported("NOT IN (SELECT ..)");
        }
        for (a, b) in &join.on {
            let pair = self.bind(a, &left.node.schema)?.zip(self.bind(b, &right.node.schema)?);
            // Equal values have equal hashes only in one type.
            if let Some((a, b)) = pair
                && a.data_type(left.node.schema.inner())?
                    == b.data_type(right.node.schema.inner())?
            {
                left.keys.push(a);
                right.keys.push(b);
            }
        }
        left.is_linear = matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark);
        right.is_linear =
            matches!(join.join_type, Inner | Right | RightSemi | RightAnti | RightMark);
        if matches!(join.join_type, Inner | Left | Right | Full) {
            right.origins.splice(0..0, left.origins.iter().map(|_| None));
        } else {
            inputs.iter_mut().filter(|it| !it.is_linear).for_each(|it| it.origins.clear());
        }
        Ok(StepRule::Join { matches_nulls: join.null_equality == NullEquality::NullEqualsNull })
    }

    /// The rows of `scan`, with its filters and its choice of columns as steps of their own.
    fn scan(&self, scan: &TableScan) -> Result<FlowNode> {
        let (provider, all) = (source_as_provider(&scan.source)?, scan.source.schema());
        let shown = scan.projection.clone().unwrap_or_else(|| (0..all.fields().len()).collect());
        let mut read = BTreeSet::from_iter(shown.iter().copied());
        for column in scan.filters.iter().flat_map(Expr::column_refs) {
            read.insert(all.index_of(&column.name)?);
        }
        let mut node = if let Some(table) = provider.downcast_ref::<BitemporalTable>() {
            if !table.clauses().is_empty() {
                return unsupported("a FOR clause");
            }
            let source = table.source();
            self.table(&source, &scan.table_name, &read, source.is_versioned())?
        } else if let Some(CallTable(call)) = provider.downcast_ref::<CallTable<Operator>>() {
            self.call(call, scan, &mut read)?
        } else if let Some(CallTable(call)) = provider.downcast_ref::<CallTable<WindowFunction>>() {
            return unsupported(call.function.name());
        } else if provider.is::<MemTable>() {
            return Ok(constant(LogicalPlan::TableScan(scan.clone())));
        } else {
            return unsupported(format_args!("the table '{}'", scan.table_name));
        };
        let stand_in = |node: &FlowNode| {
            let schema = Arc::clone(&node.schema);
            Arc::new(LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema }))
        };
        if let Some(test) = conjunction(scan.filters.clone()) {
            node = self
                .step(LogicalPlan::Filter(Filter::try_new(test, stand_in(&node))?), vec![node])?;
        }
        if shown.iter().eq(&read) {
            return Ok(node);
        }
        let columns = scan.projected_schema.columns().into_iter().map(Expr::Column).collect();
        let chosen = Projection::try_new_with_schema(
            columns,
            stand_in(&node),
            Arc::clone(&scan.projected_schema),
        )?;
        self.step(LogicalPlan::Projection(chosen), vec![node])
    }

    fn table(
        &self,
        source: &Arc<dyn SnapshotSource>,
        name: &TableReference,
        read: &BTreeSet<usize>,
        only_current: bool,
    ) -> Result<FlowNode> {
        let pinned = self.tables.iter().enumerate().find_map(|(place, it)| match &it.contents {
            PinnedContents::Ours { source: own, snapshot, .. }
                if address_of(own) == address_of(source) =>
            {
                Some((place, snapshot))
            }
            _ => None,
        });
        let Some((place, snapshot)) = pinned else {
            return unsupported(format_args!("the table '{name}'"));
        };
        let columns = table::Projection::new(snapshot.schema(), read.iter().copied().collect())?;
        let schema = Arc::new(DFSchema::try_from_qualified_schema(name.clone(), columns.schema())?);
        let only_current = only_current && snapshot.layout().periods.system.is_some();
        Ok(FlowNode { schema, kind: FlowKind::Table(TableRead { place, columns, only_current }) })
    }

    /// The columns `read` of an operator's result, to which it may add.
    fn call(
        &self,
        call: &CallNode<Operator>,
        scan: &TableScan,
        read: &mut BTreeSet<usize>,
    ) -> Result<FlowNode> {
        let (name, all) = (call.function.name(), call.columns());
        if !call.expressions().is_empty() {
            return unsupported(format_args!("a subquery in the arguments of {name}"));
        }
        let Some(dependence) = call.dependence(&Vec::from_iter(read.iter().copied()))? else {
            return match call.function {
                Operator::Aggregate | Operator::Join | Operator::Coalesce | Operator::Set(_) => {
                    unsupported(format_args!(
                        "{name} over past versions, or with an aggregate that depends on the order of its rows"
                    ))
                }
                _ => unsupported(name),
            };
        };
        let period = dependence.instant_by_instant;
        if period.is_some() {
            read.extend(0..all.fields().len());
        }
        let rule = match call.function {
            Operator::Join => StepRule::Join { matches_nulls: false },
            _ => StepRule::KeyByKey { period, is_exact: true },
        };
        let inputs = call.inputs.iter().zip(&dependence.inputs);
        let inputs =
            inputs.map(|(plan, own)| self.call_input(plan, own, read)).collect::<Result<_>>()?;

        let projection = Vec::from_iter(read.iter().copied());
        let schema = Arc::new(DFSchema::try_from_qualified_schema(
            scan.table_name.clone(),
            &all.project(&projection)?,
        )?);
        let scan = TableScan {
            projection: Some(projection),
            projected_schema: Arc::clone(&schema),
            filters: Vec::new(),
            ..scan.clone()
        };
        let reads = dependence.inputs.into_iter().map(|it| it.columns).collect();
        let operation = FlowOperation::Call { call: call.clone(), reads, scan };
        Ok(FlowNode { schema, kind: FlowKind::Step(FlowStep { operation, inputs, rule }) })
    }

    fn call_input(
        &self,
        plan: &LogicalPlan,
        own: &InputDependence,
        shown: &BTreeSet<usize>,
    ) -> Result<FlowInput> {
        let node = match node_of::<TableNode>(plan) {
            Some(table) => self.table(&table.source, &table.name, &own.columns, true)?,
            None => {
                let read =
                    LogicalPlanBuilder::from(plan.clone()).select(own.columns.iter().copied())?;
                self.build(&self.state.optimize(&read.build()?)?)?
            }
        };
        let bind = |expr: &Expr| own.compile(expr, plan.schema().inner(), self.state);
        let origin =
            |&at: &usize| own.origins.get(at).and_then(Option::as_ref).map(bind).transpose();
        Ok(FlowInput {
            node,
            keys: own.keys.iter().map(bind).collect::<Result<_>>()?,
            is_linear: own.is_linear,
            origins: shown.iter().map(origin).collect::<Result<_>>()?,
        })
    }
}

fn constant(plan: LogicalPlan) -> FlowNode {
    FlowNode { schema: Arc::clone(plan.schema()), kind: FlowKind::Constant(plan) }
}

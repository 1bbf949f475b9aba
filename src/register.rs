//! Adds the extension to a session.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::optimizer::OptimizerRule;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal_physical::{
    IntervalJoins, PackSteps, RangeAggregates, UnorderedGroupingSets,
};
use datafusion_bitemporal_udtf::{Function, IncrementalAggregates, Operator, Settings};

use crate::export::PartitionedFormat;
use crate::load::TableOptions;
use crate::sql::{OperatorFunction, OperatorPlanner, WindowFunction, WindowPlanner};
use crate::sql2011::TravelPlanner;
use crate::table::{BitemporalFactory, PinSnapshots};
use crate::write::CaptureWrites;

/// Adds `STORED AS BITEMPORAL`, the window functions, the operators, writes, the `bitemporal.*`
/// settings and our optimizer rules to a context that already exists.
///
/// Its tables, functions and settings stay. Statements made with `PREPARE` do not, since
/// DataFusion has no way to carry them over, so call this first. A second call does nothing.
///
/// ```
/// let ctx = datafusion::prelude::SessionContext::new();
/// datafusion_bitemporal::register(&ctx)?;
/// assert!(ctx.table_function("window_rows").is_ok());
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
pub fn register(ctx: &SessionContext) -> Result<()> {
    let state = ctx.state_ref();
    let mut state = state.write();
    if !is_extended(&state) {
        *state = extended(&state)?;
    }
    Ok(())
}

/// For a frame from the Rust API, whose promises need our rules even if its context lacks them.
pub(crate) fn with_our_rules(state: SessionState) -> Result<SessionState> {
    if is_extended(&state) { Ok(state) } else { extended(&state) }
}

fn is_extended(state: &SessionState) -> bool {
    state.config_options().extensions.get::<Settings>().is_some()
}

fn extended(old: &SessionState) -> Result<SessionState> {
    let first_rule: Arc<dyn OptimizerRule + Send + Sync> = Arc::new(IncrementalAggregates);
    let rules = [first_rule].into_iter().chain(old.optimizers().iter().cloned()).collect();
    let mut state = rebuilt(old, |builder| {
        builder
            .with_optimizer_rules(rules)
            .with_analyzer_rule(Arc::new(CaptureWrites))
            .with_analyzer_rule(Arc::new(PinSnapshots))
            .with_physical_optimizer_rules(physical_rules(old))
            .with_table_factory("BITEMPORAL".to_owned(), Arc::new(BitemporalFactory))
    })?;
    state.register_file_format(Arc::new(<PartitionedFormat as Default>::default()), true)?;
    state.config_mut().options_mut().extensions.insert(Settings::default());
    state.register_table_options_extension(TableOptions::default());
    state.register_relation_planner(Arc::new(WindowPlanner))?;
    state.register_relation_planner(Arc::new(TravelPlanner))?;
    state.register_relation_planner(Arc::new(OperatorPlanner))?;
    for operator in Operator::ALL {
        state.register_udtf(operator.name(), Arc::new(OperatorFunction));
    }
    for function in Function::ALL {
        state.register_udtf(function.name(), Arc::new(WindowFunction(function)));
    }
    Ok(state)
}

/// `old` with a change that only a builder can make, such as a physical rule.
pub fn rebuilt(
    old: &SessionState,
    change: impl FnOnce(SessionStateBuilder) -> SessionStateBuilder,
) -> Result<SessionState> {
    let builder = SessionStateBuilder::new_from_existing(old.clone());
    let mut state = change(builder.with_session_id(old.session_id().to_owned())).build();
    restore_overrides(old, &mut state)?;
    Ok(state)
}

fn physical_rules(old: &SessionState) -> Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>> {
    let mut rules = old.physical_optimizers().to_vec();
    // Later on, the plan counts on how an aggregate distributes its rows.
    if let Some(joins) = rules.iter().position(|rule| rule.name() == "join_selection") {
        rules.insert(joins + 1, Arc::new(RangeAggregates));
    }
    rules.push(Arc::new(IntervalJoins { is_on: |options| Settings::of(options).interval_joins }));
    rules.insert(0, Arc::new(UnorderedGroupingSets));
    rules.push(Arc::new(PackSteps));
    rules
}

/// The builder registers functions in no order, so a built-in can win back an alias that the user
/// had taken from it.
fn restore_overrides(old: &SessionState, new: &mut SessionState) -> Result<()> {
    macro_rules! restore {
        ($functions:ident, $register:ident) => {
            for (name, function) in old.$functions() {
                if new.$functions().get(name).is_none_or(|kept| !Arc::ptr_eq(kept, function)) {
                    new.$register(Arc::clone(function))?;
                }
            }
        };
    }
    restore!(scalar_functions, register_udf);
    restore!(aggregate_functions, register_udaf);
    restore!(window_functions, register_udwf);
    Ok(())
}

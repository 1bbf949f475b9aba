//! Adds the extension to a session.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::optimizer::{AnalyzerRule, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal_physical::{
    IntervalJoins, PackSteps, RangeAggregates, UnorderedGroupingSets,
};
use datafusion_bitemporal_udtf::nodes::TableFunction;
use datafusion_bitemporal_udtf::{
    CommitTime, IncrementalAggregates, Operator, Settings, WindowFunction,
};

use crate::export::PartitionedFormat;
use crate::load::TableOptions;
use crate::lowering::{LowerNodes, RaiseCalls};
use crate::sql::{
    BareWindow, CallPlanner, FarTimes, LOOKUP, NaturalJoinPlanner, NaturalJoins, TableLookup,
};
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

/// The settings alone prove nothing, since they come with a copy of another context's configuration.
fn is_extended(state: &SessionState) -> bool {
    state.config_options().extensions.get::<Settings>().is_some()
        && state.analyzer().rules.iter().any(|rule| rule.name() == CaptureWrites.name())
}

fn extended(old: &SessionState) -> Result<SessionState> {
    let mut state = rebuilt(old, |builder| {
        builder
            .with_analyzer_rules(analyzer_rules(old))
            .with_optimizer_rules(optimizer_rules(old))
            .with_physical_optimizer_rules(physical_rules(old))
            .with_table_factory("BITEMPORAL".to_owned(), Arc::new(BitemporalFactory))
    })?;
    state.register_file_format(Arc::new(<PartitionedFormat as Default>::default()), true)?;
    // A pending commit time is for the session in which it was set.
    let settings =
        Settings { commit_time: CommitTime::default(), ..Settings::of(old.config_options()) };
    state.config_mut().options_mut().extensions.insert(settings);
    state.register_table_options_extension(TableOptions::default());
    state.register_relation_planner(Arc::new(NaturalJoinPlanner))?;
    state.register_relation_planner(Arc::new(TravelPlanner))?;
    state.register_relation_planner(Arc::new(CallPlanner))?;
    for name in Operator::ALL.map(Operator::name).into_iter().chain([LOOKUP]) {
        state.register_udtf(name, Arc::new(TableLookup));
    }
    for function in WindowFunction::ALL {
        state.register_udtf(function.name(), Arc::new(BareWindow(function)));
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
    // The builder clears this, and a context made from a copy of the settings would have no catalog.
    state.config_mut().options_mut().catalog.create_default_catalog_and_schema =
        old.config_options().catalog.create_default_catalog_and_schema;
    restore_overrides(old, &mut state)?;
    Ok(state)
}

/// Adds each of `ours` that `rules` lack, in order, from `place` on.
fn add_rules<R: ?Sized>(
    rules: &mut Vec<Arc<R>>,
    place: usize,
    ours: impl IntoIterator<Item = Arc<R>>,
    name: fn(&R) -> &str,
) {
    let is_new = |rule: &Arc<R>| rules.iter().all(|other| name(other) != name(rule));
    let new: Vec<_> = ours.into_iter().filter(is_new).collect();
    rules.splice(place..place, new);
}

fn analyzer_rules(old: &SessionState) -> Vec<Arc<dyn AnalyzerRule + Send + Sync>> {
    let mut rules = old.analyzer().rules.clone();
    // Before DataFusion adds casts.
    add_rules(&mut rules, 0, [Arc::new(RaiseCalls) as _, Arc::new(NaturalJoins) as _], |rule| {
        rule.name()
    });
    let (end, ours) = (
        rules.len(),
        [Arc::new(FarTimes) as _, Arc::new(CaptureWrites) as _, Arc::new(PinSnapshots) as _],
    );
    add_rules(&mut rules, end, ours, |rule| rule.name());
    rules
}

fn optimizer_rules(old: &SessionState) -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    let mut rules = old.optimizers().to_vec();
    let ours = [
        ("simplify_expressions", Arc::new(FarTimes) as _),
        ("push_down_filter", Arc::new(IncrementalAggregates) as _),
        (IncrementalAggregates.name(), Arc::new(LowerNodes) as _),
    ];
    for (follows, rule) in ours {
        let place = rules.iter().position(|rule| rule.name() == follows).map_or(0, |at| at + 1);
        add_rules(&mut rules, place, [rule], |rule| rule.name());
    }
    rules
}

fn physical_rules(old: &SessionState) -> Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>> {
    let mut rules = old.physical_optimizers().to_vec();
    let place_of = |name: &str| rules.iter().position(|rule| rule.name() == name);
    // Once joins are chosen, and before the plan counts on how each operator distributes its rows.
    let place = place_of("join_selection").map(|at| at + 1).or(place_of("EnsureRequirements"));
    let early = [Arc::new(UnorderedGroupingSets) as _, Arc::new(RangeAggregates) as _];
    add_rules(&mut rules, place.unwrap_or(0), early, |rule| rule.name());
    let is_on = |options: &_| Settings::of(options).interval_joins;
    let (end, late) =
        (rules.len(), [Arc::new(IntervalJoins { is_on }) as _, Arc::new(PackSteps) as _]);
    add_rules(&mut rules, end, late, |rule| rule.name());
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

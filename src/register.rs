//! Adds the extension to a session.

use std::sync::Arc;

use datafusion::catalog;
use datafusion::common::{Result, config};
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::optimizer::{AnalyzerRule, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal_physical::{
    DivideOutput, DurationFunction, HideOrders, IntervalJoins, PackSteps, RangeAggregates,
};
use datafusion_bitemporal_table::EvictingPool;
use datafusion_bitemporal_udtf::nodes::TableFunction;
use datafusion_bitemporal_udtf::{
    CommitTime, IncrementalAggregates, Operator, Settings, SpanJoins, TopRowsPushdown,
    WindowFunction,
};

use crate::export::PartitionedFormat;
use crate::live::SqlTransaction;
use crate::load::TableOptions;
use crate::lowering::{LowerNodes, RaiseCalls};
use crate::sql::{
    BareWindow, CallPlanner, FarTimes, LOOKUP, NaturalJoinPlanner, NaturalJoins, TableLookup,
};
use crate::sql2011::{AsofPlanner, PredicatePlanner, TravelPlanner};
use crate::table::{BitemporalFactory, PinSnapshots, TableListing};
use crate::write::{CaptureWrites, ExpandWrites};

/// Adds `STORED AS BITEMPORAL`, the window functions, the operators, writes, the `bitemporal.*`
/// settings and our optimizer rules to a context that already exists.
///
/// Its tables, functions and settings stay. Statements made with `PREPARE` do not, since
/// DataFusion has no way to carry them over, so call this first. A memory pool with a limit is
/// wrapped in one that evicts cached partitions before it refuses. A second call does nothing.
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
    rebuilt(old, WithBitemporal::with_bitemporal)
}

/// Adds [`with_bitemporal`](Self::with_bitemporal) to a [`SessionStateBuilder`].
pub trait WithBitemporal: sealed::Sealed {
    /// Adds what [`register`] does. Call it after any method that replaces the configuration or a
    /// whole list of rules, planners or functions.
    ///
    /// ```
    /// use datafusion::execution::SessionStateBuilder;
    /// use datafusion::prelude::SessionContext;
    /// use datafusion_bitemporal::WithBitemporal;
    ///
    /// let state = SessionStateBuilder::new().with_default_features().with_bitemporal().build();
    /// assert!(SessionContext::new_with_state(state).table_function("window_rows").is_ok());
    /// ```
    #[must_use]
    fn with_bitemporal(self) -> Self;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for datafusion::execution::SessionStateBuilder {}
}

impl WithBitemporal for SessionStateBuilder {
    fn with_bitemporal(mut self) -> Self {
        add_analyzer_rules(&mut self.analyzer().get_or_insert_default().rules);
        add_optimizer_rules(&mut self.optimizer().get_or_insert_default().rules);
        add_physical_rules(&mut self.physical_optimizers().get_or_insert_default().rules);

        if let Some(runtime) = self.runtime_env()
            && let Some(memory_pool) = EvictingPool::around(&runtime.memory_pool)
        {
            Arc::make_mut(runtime).memory_pool = memory_pool;
        }

        let options = self.config().get_or_insert_default().options_mut();
        // A pending commit time is for the session in which it was set.
        let settings = Settings { commit_time: CommitTime::default(), ..Settings::of(options) };
        options.extensions.insert(settings);
        if SqlTransaction::of(options).is_some() {
            SqlTransaction::leave(options);
        }
        let defaults = config::TableOptions::default_from_session_config(options);
        self.table_options().get_or_insert(defaults).extensions.insert(TableOptions::default());

        // Of two formats with one name, the first wins.
        let format = Arc::new(<PartitionedFormat as Default>::default());
        self.file_formats().get_or_insert_default().insert(0, format);
        let planners = [
            Arc::new(CallPlanner) as _,
            Arc::new(TravelPlanner) as _,
            Arc::new(AsofPlanner) as _,
            Arc::new(NaturalJoinPlanner) as _,
        ];
        self.relation_planners().get_or_insert_default().splice(0..0, planners);
        self.expr_planners().get_or_insert_default().insert(0, Arc::new(PredicatePlanner));

        // Of two functions with one name, the later wins.
        let by_duration = DurationFunction::all().map(Arc::new);
        self.aggregate_functions().get_or_insert_default().splice(0..0, by_duration);

        let lookups = Operator::ALL.map(Operator::name).into_iter().chain([LOOKUP]);
        let lookups = lookups.map(|name| (name, Arc::new(TableLookup) as _));
        let windows = WindowFunction::ALL.map(|it| (it.name(), Arc::new(BareWindow(it)) as _));
        let listing = (TableListing::NAME, Arc::new(TableListing::new()) as _);
        self.table_functions().get_or_insert_default().extend(
            lookups.chain(windows).chain([listing]).map(|(name, body)| {
                (name.to_owned(), Arc::new(catalog::TableFunction::new(name.to_owned(), body)))
            }),
        );
        self.with_table_factory("BITEMPORAL".to_owned(), Arc::new(BitemporalFactory))
    }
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

fn add_analyzer_rules(rules: &mut Vec<Arc<dyn AnalyzerRule + Send + Sync>>) {
    // Before DataFusion adds casts.
    let early =
        [Arc::new(ExpandWrites) as _, Arc::new(RaiseCalls) as _, Arc::new(NaturalJoins) as _];
    add_rules(rules, 0, early, |rule| rule.name());
    let (end, ours) = (
        rules.len(),
        [Arc::new(FarTimes) as _, Arc::new(CaptureWrites) as _, Arc::new(PinSnapshots) as _],
    );
    add_rules(rules, end, ours, |rule| rule.name());
}

fn add_optimizer_rules(rules: &mut Vec<Arc<dyn OptimizerRule + Send + Sync>>) {
    let ours = [
        ("simplify_expressions", Arc::new(FarTimes) as _),
        ("push_down_filter", Arc::new(IncrementalAggregates) as _),
        (IncrementalAggregates.name(), Arc::new(TopRowsPushdown) as _),
        (TopRowsPushdown.name(), Arc::new(SpanJoins) as _),
        (SpanJoins.name(), Arc::new(LowerNodes) as _),
    ];
    for (follows, rule) in ours {
        let place = rules.iter().position(|rule| rule.name() == follows).map_or(0, |at| at + 1);
        add_rules(rules, place, [rule], |rule| rule.name());
    }
}

fn add_physical_rules(rules: &mut Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>) {
    let place_of = |name: &str| rules.iter().position(|rule| rule.name() == name);
    // Once joins are chosen, and before the plan counts on how each operator distributes its rows.
    let place = place_of("join_selection").map(|at| at + 1).or(place_of("EnsureRequirements"));
    let early = [Arc::new(HideOrders) as _, Arc::new(RangeAggregates) as _];
    add_rules(rules, place.unwrap_or(0), early, |rule| rule.name());
    let is_on = |options: &_| Settings::of(options).interval_joins;
    let (end, late) = (
        rules.len(),
        [
            Arc::new(IntervalJoins { is_on }) as _,
            Arc::new(PackSteps) as _,
            Arc::new(DivideOutput) as _,
        ],
    );
    add_rules(rules, end, late, |rule| rule.name());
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

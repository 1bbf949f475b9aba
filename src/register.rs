//! Adds the extension to a session.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::optimizer::OptimizerRule;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal_physical::PackSteps;
use datafusion_bitemporal_udtf::{Function, IncrementalAggregates, Settings};

use crate::load::{BitemporalFactory, TableOptions};
use crate::sql::{WindowFunction, WindowPlanner};
use crate::sql2011::TravelPlanner;
use crate::table::PinSnapshots;
use crate::write::CaptureWrites;

/// Adds `STORED AS BITEMPORAL`, the window functions, writes, the `bitemporal.*` settings and our optimizer
/// rules to a context that already exists.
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
    if state.config_options().extensions.get::<Settings>().is_none() {
        *state = extended(&state)?;
    }
    Ok(())
}

fn extended(old: &SessionState) -> Result<SessionState> {
    let first_rule: Arc<dyn OptimizerRule + Send + Sync> = Arc::new(IncrementalAggregates);
    // Only a builder takes a physical rule, or a logical one in any place but last.
    let mut state = SessionStateBuilder::new_from_existing(old.clone())
        .with_session_id(old.session_id().to_owned())
        .with_optimizer_rules(
            [first_rule].into_iter().chain(old.optimizers().iter().cloned()).collect(),
        )
        .with_analyzer_rule(Arc::new(CaptureWrites))
        .with_analyzer_rule(Arc::new(PinSnapshots))
        .with_physical_optimizer_rule(Arc::new(PackSteps))
        .with_table_factory("BITEMPORAL".to_owned(), Arc::new(BitemporalFactory))
        .build();
    restore_overrides(old, &mut state)?;
    state.config_mut().options_mut().extensions.insert(Settings::default());
    state.register_table_options_extension(TableOptions::default());
    state.register_relation_planner(Arc::new(WindowPlanner))?;
    state.register_relation_planner(Arc::new(TravelPlanner))?;
    for function in Function::ALL {
        state.register_udtf(function.name(), Arc::new(WindowFunction(function)));
    }
    Ok(state)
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

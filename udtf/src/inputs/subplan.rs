//! Plans a call's input as a part of the query around it.

use std::sync::{Arc, OnceLock};

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;

/// Takes a plan away before any rule has run on it. The whole query's rules run on it later, and
/// some of them cannot run twice.
#[derive(Debug, Default)]
struct Intercept(OnceLock<Arc<dyn ExecutionPlan>>);

impl PhysicalOptimizerRule for Intercept {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(EmptyExec::new(self.0.get_or_init(|| plan).schema())))
    }

    fn name(&self) -> &str {
        "bitemporal_intercept"
    }

    fn schema_check(&self) -> bool {
        false
    }
}

pub(crate) async fn subplan(
    session: &dyn Session,
    plan: &LogicalPlan,
) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(state) = session.as_any().downcast_ref::<SessionState>() else {
        return session.create_physical_plan(plan).await;
    };
    let (plan, intercept) = (state.optimize(plan)?, Arc::new(Intercept::default()));
    let builder = SessionStateBuilder::new_from_existing(state.clone())
        .with_session_id(state.session_id().to_owned());
    let state = builder.with_physical_optimizer_rules(vec![Arc::clone(&intercept) as _]).build();
    let planned = state.query_planner().create_physical_plan(&plan, &state).await?;
    Ok(intercept.0.get().cloned().unwrap_or(planned))
}

//! The session that plans queries for the workers.

mod members;
mod placement;
mod stage;
mod table;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{Result, config_err};
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal::internal::rebuilt;
use datafusion_distributed::{DistributedExt, RouteTasksEvent, RouteTasksEventResponse};

use members::Members;
use placement::Placement;
use table::ClusterFactory;

use crate::channels::Channels;
use crate::codec::PlanCodec;
use crate::plans::Plan;
use crate::token::Token;

const FORMAT: &str = "BITEMPORAL";

/// Makes a session keep its tables on [`Worker`](crate::Worker)s, and run its queries there.
#[derive(Clone, Debug)]
#[must_use]
pub struct Coordinator {
    workers: Vec<String>,
    token: Option<Token>,
}

impl Coordinator {
    /// A coordinator for the workers at these addresses, such as `http://10.0.0.5:7400`. They must
    /// reach each other by the same ones.
    pub fn new(workers: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { workers: workers.into_iter().map(Into::into).collect(), token: None }
    }

    /// Gives the secret that the workers ask for.
    pub fn token(self, secret: impl AsRef<str>) -> Self {
        Self { token: Some(Token::new(secret.as_ref())), ..self }
    }

    /// Does what [`datafusion_bitemporal::register`] does. From then on, `CREATE EXTERNAL TABLE ..
    /// STORED AS BITEMPORAL` over Parquet files or a stored table puts the rows on the workers.
    /// No worker is contacted until then. A context takes workers only once.
    pub fn register(self, ctx: &SessionContext) -> Result<()> {
        let channels = Channels::new(self.token.as_ref().map(Token::credential).transpose()?);
        let members = Arc::new(Members::new(&self.workers, channels.clone())?);
        datafusion_bitemporal::register(ctx)?;
        let state = ctx.state_ref();
        let mut state = state.write();
        let is_new = state.config().get_extension::<Members>().is_none();
        let Some(whole) = state.table_factories().get(FORMAT).cloned().filter(|_| is_new) else {
            return config_err!("this context already has workers: make another for other ones");
        };
        let (planner, routed) =
            (Arc::new(StagePlanner(Arc::clone(state.query_planner()))), Arc::clone(&members));
        let route = move |event: RouteTasksEvent| {
            Some(
                stage::route(event.plan, event.task_count, routed.workers())
                    .map(RouteTasksEventResponse::new),
            )
        };
        *state = rebuilt(&state, |builder| {
            builder
                .with_table_factory(
                    FORMAT.to_owned(),
                    Arc::new(ClusterFactory { members: Arc::clone(&members), whole }),
                )
                .with_physical_optimizer_rule(Arc::new(Placement(Arc::clone(&members))))
                .with_query_planner(planner)
                .with_distributed_user_codec(PlanCodec)
                .with_distributed_channel_resolver(channels)
                .with_distributed_route_tasks_handler(route)
        })?;
        state.config_mut().set_extension(members);
        Ok(())
    }
}

/// Finishes the plans of the session's own planner.
#[derive(Debug)]
struct StagePlanner(Arc<dyn QueryPlanner + Send + Sync>);

#[async_trait]
impl QueryPlanner for StagePlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Plan> {
        stage::distributed(self.0.create_physical_plan(plan, session).await?, session).await
    }
}

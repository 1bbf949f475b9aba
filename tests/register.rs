//! `register` on contexts that are not DataFusion's default.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionContext;
use datafusion_bitemporal::WithBitemporal;

use crate::common::{context, lines, run_all, with_three_rows};

fn our_rules(ctx: &SessionContext) -> Vec<String> {
    let state = ctx.state();
    let logical = state.optimizers().iter().map(|rule| rule.name());
    let analyzers = state.analyzer().rules.iter().map(|rule| rule.name());
    let physical = state.physical_optimizers().iter().map(|rule| rule.name());
    let all = logical.chain(analyzers).chain(physical);
    let mut ours: Vec<_> =
        all.filter(|name| name.starts_with("bitemporal")).map(str::to_owned).collect();
    ours.sort();
    ours
}

#[tokio::test]
async fn a_context_with_copied_settings_registers_and_keeps_them() {
    let first = context();
    run_all(&first, "SET bitemporal.max_steps = 77").await;
    let ctx = SessionContext::new_with_config(first.copied_config());
    datafusion_bitemporal::register(&ctx).unwrap();
    assert_eq!(our_rules(&ctx), our_rules(&first));
    let ctx = with_three_rows(ctx).await;
    assert_eq!(lines(&ctx, "SELECT count FROM window_aggregate(t, app_start => 1)").await, ["2"]);
    assert_eq!(lines(&ctx, "SHOW bitemporal.max_steps").await, ["bitemporal.max_steps 77"]);
}

#[tokio::test]
async fn a_context_with_our_rules_and_new_settings_gets_no_rule_twice() {
    let builder = SessionStateBuilder::new_from_existing(context().state());
    let ctx = SessionContext::new_with_state(builder.with_config(Default::default()).build());
    datafusion_bitemporal::register(&ctx).unwrap();
    assert_eq!(our_rules(&ctx), our_rules(&context()));
}

#[tokio::test]
async fn our_rules_need_none_of_datafusions() {
    let stock = SessionContext::new().state();
    let physical = stock.physical_optimizers().iter().filter(|it| it.name() != "join_selection");
    let logical = stock.optimizers().iter().filter(|it| it.name() != "push_down_filter");
    let builder = SessionStateBuilder::new_from_existing(stock.clone())
        .with_physical_optimizer_rules(physical.map(Arc::clone).collect())
        .with_optimizer_rules(logical.map(Arc::clone).collect());
    let ctx = SessionContext::new_with_state(builder.build());
    datafusion_bitemporal::register(&ctx).unwrap();
    assert_eq!(our_rules(&ctx), our_rules(&context()));
    let ctx = with_three_rows(ctx).await;
    let sql = "SELECT count(*) FROM t a JOIN t b ON a.f < b.e AND b.f < a.e";
    assert_eq!(lines(&ctx, sql).await, ["9"]);
}

/// Counts its plans, and knows none of our nodes.
#[derive(Debug, Default)]
struct OwnPlanner(AtomicUsize);

#[async_trait]
impl QueryPlanner for OwnPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.fetch_add(1, Ordering::Relaxed);
        DefaultPhysicalPlanner::default().create_physical_plan(plan, session).await
    }
}

#[tokio::test]
async fn a_query_planner_may_be_set_before_or_after() {
    let stock = || SessionStateBuilder::new().with_default_features();
    let builders = [
        stock(),
        stock().with_bitemporal(),
        SessionStateBuilder::new_from_existing(context().state()),
    ];
    for builder in builders {
        let planner = Arc::new(OwnPlanner::default());
        let ctx =
            SessionContext::new_with_state(builder.with_query_planner(planner.clone()).build());
        datafusion_bitemporal::register(&ctx).unwrap();
        assert_eq!(our_rules(&ctx), our_rules(&context()));
        let script = "CREATE TABLE u (v INT) WITH SYSTEM VERSIONING; INSERT INTO u VALUES (1), (2); DELETE FROM u WHERE v = 1";
        run_all(&ctx, script).await;
        let before = planner.0.load(Ordering::Relaxed);
        let sql = "SELECT count(*) FROM window_rows(u) w, u FOR SYSTEM_TIME ALL GROUP BY step";
        assert_eq!(lines(&ctx, sql).await, ["2"]);
        assert!(planner.0.load(Ordering::Relaxed) > before);
    }
}

#[tokio::test]
async fn the_builder_adds_all_that_register_does() {
    let state = SessionStateBuilder::new().with_bitemporal().with_default_features().build();
    let ctx = crate::common::with_accounts(SessionContext::new_with_state(state)).await;
    assert_eq!(our_rules(&ctx), our_rules(&context()));
    ctx.sql("SET bitemporal.max_steps = 2").await.unwrap();
    let long = ctx.sql("SELECT * FROM window_rows(accounts, sys_slide => 1)").await;
    assert!(long.unwrap_err().to_string().contains("more than 2 steps"));
}

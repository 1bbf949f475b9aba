//! `register` on contexts that are not DataFusion's default.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;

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

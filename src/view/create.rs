//! Makes a materialized view, with its query's rows as the first commit.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal_table::{RowBagBuilder, TimeType, lock};
use datafusion_bitemporal_udtf::Settings;

use super::marks::marks_of;
use super::pinned::PinnedQuery;
use super::refresh::run_whole;
use crate::live::ViewState;
use crate::load::{PeriodOption, TableOptions};
use crate::storage::ViewProgress;
use crate::{BitemporalTable, BitemporalTableBuilder};

/// The view that `statement` defines as `query`. It is stored if it has a `location`.
pub(crate) async fn create(
    ctx: &SessionContext,
    query: &LogicalPlan,
    statement: &str,
    location: Option<&str>,
) -> Result<BitemporalTable> {
    let state = ctx.state();
    let query = PinnedQuery::new(query, &[], &state).await?;
    if let Some(field) = query
        .schema
        .fields()
        .iter()
        .find(|it| RowBagBuilder::new(&Schema::new([Arc::clone(it)])).is_err())
    {
        return plan_err!(
            "a refresh compares rows, and \"{}\" holds {}, which cannot be compared: cast it, or leave it out",
            field.name(),
            field.data_type()
        );
    }
    let setting = Settings::of(state.config_options()).commit_time;
    let mut options =
        TableOptions { versioned: true, commit_time: setting.get(), ..TableOptions::default() };
    (options.inclusive_end.system, options.inclusive_end.application) = (Some(false), Some(false));
    options.periods.application = application_period(&query.schema);
    let builder = BitemporalTableBuilder::new(Arc::clone(&query.schema), options);
    let builder = builder.memory_pool(Arc::clone(&state.runtime_env().memory_pool));
    let mut view = builder.build_from_stream(run_whole(&query, &state).await?).await?;

    let tables = marks_of(&query, None, &state).await?;
    let progress = ViewProgress { plan: query.fingerprint.clone(), last_erasure: None, tables };
    view.writable()?.make_view(ViewState::new(statement.to_owned(), Some(progress)));
    if let Some(location) = location {
        view = view.into_stored(ctx, location).await?;
    }
    if let Some(state) = view.view() {
        *lock(&state.known_tables) = query.known_tables;
    }
    setting.use_up();
    Ok(view)
}

/// The period that an operator gives its result, if `columns` have one.
fn application_period(columns: &Schema) -> Option<PeriodOption> {
    let time = |name: &str| TimeType::new(columns.field_with_name(name).ok()?.data_type()).ok()?;
    let [from, to] = ["period_start", "period_end"].map(str::to_owned);
    time(&from)?.finer(&time(&to)?).map(|_| PeriodOption::Both { from, to })
}

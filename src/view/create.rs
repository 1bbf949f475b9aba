//! Makes a materialized view, with its query's rows as the first commit.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal_table::{PeriodColumns, RowBagBuilder, TimeType, lock};
use datafusion_bitemporal_udtf::Settings;
use futures::StreamExt;

use super::pinned::PinnedQuery;
use super::positions::positions_of;
use super::refresh::run_whole;
use crate::live::ViewState;
use crate::load::{PeriodOption, TableOptions};
use crate::storage::ViewProgress;
use crate::{BitemporalTable, BitemporalTableBuilder};

const PERIOD: [&str; 2] = ["period_start", "period_end"];

/// The view that `statement` defines as `query`. It is stored if it has a `location`. It is to take the
/// name of any `replaced` table.
pub(crate) async fn create(
    ctx: &SessionContext,
    query: &LogicalPlan,
    statement: &str,
    location: Option<&str>,
    replaced: Option<Arc<dyn TableProvider>>,
) -> Result<BitemporalTable> {
    let state = ctx.state();
    let query = PinnedQuery::new(query, &[], &state).await?;
    if let Some(table) =
        query.tables.iter().find(|it| replaced.as_ref().is_some_and(|old| it.is_behind(old)))
    {
        return plan_err!(
            "the view would replace '{}', which its query reads: give the view another name",
            table.name
        );
    }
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
    let period = application_period(&query.schema);
    options.periods.application = period
        .as_ref()
        .map(|_| PeriodOption::Both { from: PERIOD[0].to_owned(), to: PERIOD[1].to_owned() });
    let builder = BitemporalTableBuilder::new(Arc::clone(&query.schema), options);
    let builder = builder.memory_pool(Arc::clone(&state.runtime_env().memory_pool));
    let rows =
        run_whole(&query, &state).await?.map(move |batch| check_periods(batch?, period.as_ref()));
    let rows = Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&query.schema), rows));
    let mut view = builder.build_from_stream(rows).await?;

    let tables = positions_of(&query, None, &state).await?;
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
fn application_period(schema: &Schema) -> Option<PeriodColumns> {
    let columns = [schema.index_of(PERIOD[0]).ok()?, schema.index_of(PERIOD[1]).ok()?];
    let [from, to] = columns.map(|at| TimeType::new(schema.field(at).data_type()).ok().flatten());
    let (from, to) = from.zip(to)?;
    Some(PeriodColumns { columns, time: from.finer(&to)?, types: [from, to], inclusive_end: false })
}

/// The loader would refuse the same rows, and name an option that a view lacks.
fn check_periods(batch: RecordBatch, period: Option<&PeriodColumns>) -> Result<RecordBatch> {
    if let Some(period) = period {
        period.read(&batch, |invalid| {
            exec_err!(
                "the period of a row of the view {}. Or leave such rows out with WHERE, or give the columns other names",
                period.complaint(&batch, invalid)
            )
        })?;
    }
    Ok(batch)
}

//! A bitemporal table's rows with their periods as the table reads them, for drawing.

use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::compute::concat_batches;
use datafusion::common::{Result, internal_datafusion_err, plan_datafusion_err};
use datafusion::logical_expr::{Operator, binary_expr, ident, lit};
use datafusion_bitemporal::BitemporalTable;
use datafusion_bitemporal::internal::layout_of;
use datafusion_bitemporal_index::{OPEN, Period, Tick};
use datafusion_bitemporal_table::{Layout, PeriodColumns};
use pyo3::prelude::*;

use crate::batches::Collected;
use crate::call::{Argument, Call};
use crate::parameters::Parameters;
use crate::query::Query;

/// The names of the columns that have a part in a table. A period that it lacks has none.
#[pyclass(frozen, get_all, module = "datafusion_bitemporal._native")]
pub struct ColumnRoles {
    key: Vec<String>,
    system: Vec<String>,
    application: Vec<String>,
}

impl ColumnRoles {
    pub fn of(table: &Query) -> Result<Self> {
        let layout = layout(table)?;
        let names = |columns: &[usize]| {
            columns.iter().map(|&at| layout.stored.field(at).name().clone()).collect()
        };
        let period = |period: &Option<PeriodColumns>| {
            names(period.as_ref().map_or(&[][..], |it| &it.columns))
        };
        Ok(Self {
            key: names(&layout.key),
            system: period(&layout.periods.system),
            application: period(&layout.periods.application),
        })
    }
}

fn layout(table: &Query) -> Result<Arc<Layout>> {
    table.provider().downcast_ref::<BitemporalTable>().map(layout_of).ok_or_else(|| {
        plan_datafusion_err!(
            "'{}' is not a bitemporal table: register it with system_time, application_time or both",
            table.name()
        )
    })
}

/// Up to `limit` rows, past ones included, that have the values of `key`. Each gives its column `value`, and
/// then a start and an exclusive end for each period, system time first. Any kind of open end is NULL.
pub async fn versions(
    table: Query,
    key: Parameters,
    value: String,
    limit: usize,
) -> Result<Collected> {
    let layout = layout(&table)?;
    let every_version = layout
        .periods
        .system
        .iter()
        .map(|_| ("sys_match".to_owned(), Argument::Value("all".into())));
    let call = Call {
        function: "window_rows".to_owned(),
        inputs: vec![table],
        arguments: every_version.collect(),
        parameters: Parameters::default(),
    };
    let mut tests = key.0.into_iter().map(|(column, value)| {
        let equals = if value.is_null() { Operator::IsNotDistinctFrom } else { Operator::Eq };
        binary_expr(ident(column), equals, lit(value))
    });
    let rows = call
        .plan()
        .await?
        .then(|plan| tests.try_fold(plan, |plan, it| plan.filter(it))?.limit(0, Some(limit)))?;
    let Collected { schema, batches } = rows.collect().await?;
    let rows = concat_batches(&schema, &batches)?;

    let column = |name: &str| {
        rows.column_by_name(name)
            .cloned()
            .ok_or_else(|| internal_datafusion_err!("{name} is missing"))
    };
    let mut columns = vec![column(&value)?];
    for period in layout.all_periods() {
        let periods = period.read_valid(|at| column(layout.stored.field(at).name()))?;
        for edge in [|it: &Period| it.from, |it: &Period| it.to] {
            let finite = |period| Some(edge(period)).filter(|&it| it != OPEN && it != Tick::MIN);
            columns.push(period.time.array(periods.iter().map(finite).collect::<Int64Array>())?);
        }
    }
    let batch = RecordBatch::try_from_iter(columns.into_iter().map(|it| ("", it)))?;
    Ok(Collected { schema: batch.schema(), batches: vec![batch] })
}

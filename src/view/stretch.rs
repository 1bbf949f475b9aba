//! Keeps the work of an aggregate or a coalescing over a table to the stretch of time that changed.
//!
//! The rows that hold somewhere in a stretch give the right result inside it. So a result row that lies
//! strictly inside is right, and one that reaches an edge calls for a wider stretch.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use datafusion::common::{DFSchemaRef, Result};
use datafusion_bitemporal_index::{Bounds, Endpoint, OPEN, Period, Region, Tick};
use datafusion_bitemporal_table::{PeriodColumns, Selection, Snapshot};

use super::changes::PlannedDelta;
use super::dataflow::{FlowKind, FlowStep, StepRule};
use super::held_rows::{Delta, HeldRows};
use super::lookup::KeyRestriction;
use super::propagation::Propagation;

/// How many stretches are tried before the whole of each group is read.
const ATTEMPTS: usize = 3;

fn periods_in(columns: &PeriodColumns, batch: &RecordBatch) -> Result<Vec<Period>> {
    columns.read(batch, |_| Ok(()))
}

/// The least period that covers those of `rows`, unless there are none.
fn hull(columns: &PeriodColumns, rows: &HeldRows) -> Result<Option<Period>> {
    let each = rows.batches.iter().map(|batch| periods_in(columns, batch));
    let all = each.collect::<Result<Vec<_>>>()?.into_iter().flatten();
    Ok(all.reduce(|a, b| Period { from: a.from.min(b.from), to: a.to.max(b.to) }))
}

/// A stretch that reaches past `reached` by a little more than that reaches past `changed`.
fn beyond(reached: Period, changed: Period) -> Period {
    let margin =
        |outer: Tick, inner: Tick| outer.saturating_sub(inner).saturating_abs().saturating_add(1);
    Period {
        from: reached.from.min(changed.from).saturating_sub(margin(reached.from, changed.from)),
        to: reached.to.max(changed.to).saturating_add(margin(reached.to, changed.to)),
    }
}

/// The current rows that hold somewhere in `stretch`.
fn region_of(stretch: Period) -> Region {
    let mut region = Region::ALL;
    region[Endpoint::SystemTo] = Bounds::exactly(OPEN);
    region[Endpoint::ApplicationFrom] = Bounds::at_most(stretch.to - 1);
    region[Endpoint::ApplicationTo] = Bounds::at_least(stretch.from + 1);
    region
}

impl Propagation<'_> {
    /// The changes of `step`, whose input has changed by `delta` in the `touched` groups. `None` if it
    /// does not read a table instant by instant, or no narrow stretch will do.
    pub async fn changes_in_time(
        &self,
        step: &FlowStep,
        schema: &DFSchemaRef,
        delta: &Delta<HeldRows>,
        touched: &KeyRestriction,
    ) -> Result<Option<PlannedDelta>> {
        let input = &step.inputs[0].node;
        let (StepRule::KeyByKey { period: Some(period), .. }, FlowKind::Table(read)) =
            (&step.rule, &input.kind)
        else {
            return Ok(None);
        };
        let is_by_period = |table: &&Arc<Snapshot>| {
            table
                .layout()
                .periods
                .application
                .as_ref()
                .is_some_and(|own| own.columns == period.columns)
        };
        let Some(table) = self.snapshot(read)?.periods().find(is_by_period) else {
            return Ok(None);
        };
        let place = |column: usize| read.columns.columns().partition_point(|&at| at < column);
        let in_input = PeriodColumns { columns: period.columns.map(place), ..period.clone() };
        let (last, time) = (schema.fields().len() - 1, period.time.clone());
        let in_result = PeriodColumns {
            columns: [last - 1, last],
            types: [time.clone(), time.clone()],
            time,
            inclusive_end: false,
        };

        let ever_holds = |batch: &RecordBatch| {
            Ok(BooleanArray::from(Vec::from_iter(
                periods_in(&in_input, batch)?.iter().map(|it| !it.is_empty()),
            )))
        };
        let holding = delta.filter(ever_holds)?;
        let Some(changed) = hull(&in_input, &holding.all())? else {
            return Ok(Some(Delta::default()));
        };
        let run = |found: HeldRows, delta: &Delta<HeldRows>| -> Result<PlannedDelta> {
            let now = found.filter(|batch| touched.test(batch))?;
            let before = delta.undone_in(&now)?;
            Ok(Delta {
                inserted: vec![step.over_held(&[&now])?],
                deleted: vec![step.over_held(&[&before])?],
            })
        };

        let mut stretch = beyond(changed, changed);
        let mut estimate = table.estimate(&region_of(stretch));
        let groups = self.select_up_to(
            self.snapshot(read)?,
            read,
            &input.schema,
            self.selection_of(read, touched)?,
            estimate.min(self.room()),
        );
        if let Some(whole_groups) = groups.await? {
            return run(whole_groups, delta).map(Some);
        }
        for _ in 0..ATTEMPTS {
            // To search the stretch may be to index the whole table.
            if estimate > self.room() {
                break;
            }
            let within = Selection::Within(region_of(stretch));
            let Some(found) =
                self.select_up_to(table, read, &input.schema, within, self.room()).await?
            else {
                break;
            };
            let changes = self.hold_delta(schema, run(found, &holding)?).await?.net()?;
            let reached = hull(&in_result, &changes.all())?.unwrap_or(changed);
            if (stretch.from < reached.from || stretch.from == Tick::MIN)
                && (reached.to < stretch.to || stretch.to == OPEN)
            {
                return changes.planned().map(Some);
            }
            let wider = beyond(reached, changed);
            stretch = Period { from: wider.from.min(stretch.from), to: wider.to.max(stretch.to) };
            estimate = table.estimate(&region_of(stretch));
        }
        Ok(None)
    }
}

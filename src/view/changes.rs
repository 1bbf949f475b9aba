//! Works out what each part of a view's query has gained and lost since the last refresh.
//!
//! No table's earlier state is read: it is the present one less what was inserted, plus what was deleted.
//! No operator is given two rows that never existed together, so none fails where the query would not.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::compute::not;
use datafusion::common::{DFSchemaRef, Result, exec_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion_bitemporal_table::Selection;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::dataflow::{FlowInput, FlowKind, FlowNode, FlowStep, StepRule, TableRead};
use super::held_rows::{Delta, HeldRows};
use super::lookup::{KeyRestriction, check_is_exact, joined};
use super::propagation::{Propagation, too_many_rows};

/// For each sign, plans whose rows together are the changes. The two may share rows.
pub(super) type PlannedDelta = Delta<Vec<LogicalPlan>>;

fn plans_of(rows: &HeldRows) -> Result<Vec<LogicalPlan>> {
    Some(rows).filter(|rows| !rows.is_empty()).into_iter().map(HeldRows::plan).collect()
}

impl Delta<HeldRows> {
    pub fn planned(&self) -> Result<PlannedDelta> {
        Ok(Delta { inserted: plans_of(&self.inserted)?, deleted: plans_of(&self.deleted)? })
    }
}

impl Propagation<'_> {
    /// The changes of `node`, of which some may cancel out.
    pub async fn gross_changes_of(&self, node: &FlowNode) -> Result<Delta<HeldRows>> {
        self.hold_delta(&node.schema, self.plan_changes(node).await?).await
    }

    pub async fn changes_of(&self, node: &FlowNode) -> Result<Delta<HeldRows>> {
        self.gross_changes_of(node).await?.net()
    }

    /// The changes of `node`, for a step that will go on to read the whole group of each.
    pub async fn changes_to_groups_of(&self, node: &FlowNode) -> Result<Delta<HeldRows>> {
        /// Groups have several rows, so it gives up now where it soon would.
        const ROWS_TO_COME: usize = 4;
        let gross = self.gross_changes_of(node).await?;
        if gross.all().len() * ROWS_TO_COME > self.room() {
            return Err(too_many_rows());
        }
        gross.net()
    }

    fn plan_changes<'s>(&'s self, node: &'s FlowNode) -> BoxFuture<'s, Result<PlannedDelta>> {
        async move {
            let step = match &node.kind {
                FlowKind::Table(read) => {
                    return self.changes_of_table(read, &node.schema).await?.planned();
                }
                FlowKind::Constant(_) => return Ok(Delta::default()),
                FlowKind::Step(step) => step,
            };
            if matches!(step.rule, StepRule::RowByRow) {
                return self.changes_row_by_row(step).await;
            }
            let mut deltas = Vec::new();
            for input in &step.inputs {
                deltas.push(match step.rule {
                    StepRule::KeyByKey { .. } => self.changes_to_groups_of(&input.node).await?,
                    _ => self.changes_of(&input.node).await?,
                });
            }
            match &step.rule {
                _ if deltas.iter().all(Delta::is_empty) => Ok(Delta::default()),
                StepRule::Join { matches_nulls } if step.inputs.iter().all(|it| !it.is_linear) => {
                    self.changes_key_by_key(step, &node.schema, &deltas, *matches_nulls).await
                }
                StepRule::Join { matches_nulls } => {
                    self.changes_of_join(step, &deltas, *matches_nulls).await
                }
                StepRule::KeyByKey { is_exact: false, .. } => {
                    check_is_exact(false).map(|()| Delta::default())
                }
                _ => self.changes_key_by_key(step, &node.schema, &deltas, true).await,
            }
        }
        .boxed()
    }

    async fn changes_of_table(
        &self,
        read: &TableRead,
        schema: &DFSchemaRef,
    ) -> Result<Delta<HeldRows>> {
        let (then, table) = (&self.earlier[read.place], &self.tables[read.place]);
        let (mut inserted, mut deleted) = (HeldRows::new(schema, [])?, HeldRows::new(schema, [])?);
        let (snapshot, added) = (self.snapshot(read)?, Selection::AddedFrom(then.next_row_id));
        // Neither sign is read until both are known to be few enough.
        let mut most_added = (table.position.next_row_id - then.next_row_id) as usize;
        if most_added > self.room() / 2 {
            most_added = snapshot
                .count_selected(added.clone(), self.room())
                .await?
                .ok_or_else(too_many_rows)?;
        }
        if let Some(time) =
            then.last_commit.filter(|_| table.position.last_commit != then.last_commit)
        {
            let closed = Selection::ClosedSince { next_row_id: then.next_row_id, time };
            let found = self.select_up_to(snapshot, read, schema, closed, self.room() - most_added);
            deleted = found.await?.ok_or_else(too_many_rows)?;
        }
        if most_added > 0 {
            inserted = self.select(read, schema, added).await?;
        }
        // The view saw them before they had an end.
        let system_end = snapshot.layout().system_end();
        if let Some(end) = read.columns.columns().iter().position(|&at| Some(at) == system_end) {
            if then.has_sentinels && !deleted.is_empty() {
                return exec_err!(
                    "the query reads the system end of '{}', which was not NULL in all current rows",
                    table.name
                );
            }
            for batch in &mut deleted.batches {
                let mut columns = batch.columns().to_vec();
                columns[end] = new_null_array(columns[end].data_type(), batch.num_rows());
                *batch = RecordBatch::try_new(Arc::clone(schema.inner()), columns)?;
            }
        }
        Ok(Delta { inserted, deleted })
    }

    async fn changes_row_by_row(&self, step: &FlowStep) -> Result<PlannedDelta> {
        let mut all = PlannedDelta::default();
        for input in &step.inputs {
            let Delta { inserted, deleted } = self.plan_changes(&input.node).await?;
            for (plans, all) in [(inserted, &mut all.inserted), (deleted, &mut all.deleted)] {
                for plan in plans {
                    all.push(step.over(vec![plan])?);
                }
            }
        }
        Ok(all)
    }

    /// The rows of `input` that have the `wanted` keys: as they are, and as they were before `delta`.
    async fn now_and_before(
        &self,
        input: &FlowInput,
        delta: &Delta<HeldRows>,
        wanted: &KeyRestriction,
    ) -> Result<[HeldRows; 2]> {
        let now = self.rows_of(&input.node, wanted).await?;
        let before = delta.filter(|batch| wanted.test(batch))?.undone_in(&now)?;
        Ok([now, before])
    }

    /// Runs the step on each key that has changed, as it is and as it was. Unless it `matches_nulls`, a
    /// row with a NULL in its key bears on no other.
    async fn changes_key_by_key(
        &self,
        step: &FlowStep,
        schema: &DFSchemaRef,
        deltas: &[Delta<HeldRows>],
        matches_nulls: bool,
    ) -> Result<PlannedDelta> {
        let changed = Vec::from_iter(deltas.iter().map(Delta::all));
        let sources =
            Vec::from_iter(changed.iter().zip(step.inputs.iter().map(|it| it.keys.as_slice())));
        let touched = KeyRestriction::to_keys_of(&step.inputs[0].keys, &sources, matches_nulls)?;
        if let Some(changes) = self.changes_in_time(step, schema, &deltas[0], &touched).await? {
            return Ok(changes);
        }
        let mut inputs = Vec::new();
        for (input, delta) in step.inputs.iter().zip(deltas) {
            let wanted = touched.on(&input.keys);
            let [now, before] = self.now_and_before(input, delta, &wanted).await?;
            let alone = delta.filter(|batch| Ok(not(&wanted.test(batch)?)?))?;
            inputs.push([now.followed_by(&alone.inserted), before.followed_by(&alone.deleted)]);
        }
        let run = |when: usize| step.over_held(&Vec::from_iter(inputs.iter().map(|it| &it[when])));
        Ok(Delta { inserted: vec![run(0)?], deleted: vec![run(1)?] })
    }

    /// A row of the linear side that came joins the other side as it is, and one that went as it was.
    /// One that stayed counts only if its partners changed.
    async fn changes_of_join(
        &self,
        step: &FlowStep,
        deltas: &[Delta<HeldRows>],
        matches_nulls: bool,
    ) -> Result<PlannedDelta> {
        let side = usize::from(!step.inputs[0].is_linear);
        let (own, other) = (&step.inputs[side], &step.inputs[1 - side]);
        let (own_delta, other_delta) = (&deltas[side], &deltas[1 - side]);
        let keys_of = |rows: &HeldRows, given: &FlowInput, wanted: &FlowInput| {
            KeyRestriction::to_keys_of(&wanted.keys, &[(rows, &given.keys)], matches_nulls)
        };
        let mut all = PlannedDelta::default();
        let mut add = |rows: [&HeldRows; 2], partners: [&HeldRows; 2]| -> Result<()> {
            all.inserted.extend(joined(step, side, rows[0], partners[0])?);
            all.deleted.extend(joined(step, side, rows[1], partners[1])?);
            Ok(())
        };

        let wanted = keys_of(&own_delta.all(), own, other)?;
        let partners = self.now_and_before(other, other_delta, &wanted).await?;
        add([&own_delta.inserted, &own_delta.deleted], partners.each_ref())?;

        let wanted = keys_of(&other_delta.all(), other, own)?;
        let came = own_delta.inserted.filter(|batch| wanted.test(batch))?;
        let stayed = self.rows_of(&own.node, &wanted).await?.without(&came)?;
        if other.is_linear {
            add([&stayed; 2], [&other_delta.inserted, &other_delta.deleted])?;
        } else {
            let partners =
                self.now_and_before(other, other_delta, &keys_of(&stayed, own, other)?).await?;
            add([&stayed; 2], partners.each_ref())?;
        }
        Ok(all)
    }
}

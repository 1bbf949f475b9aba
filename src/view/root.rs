//! Matches the changes of a view's query with the view's own rows.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::not;
use arrow::datatypes::UInt64Type;
use datafusion::common::{DFSchema, DFSchemaRef, Result, exec_err};
use datafusion::logical_expr::{Aggregate, LogicalPlan};
use datafusion::physical_expr::expressions::Column;
use datafusion_bitemporal_table::{Projection, RowBag, RowsPerKey, chosen};

use super::dataflow::{FlowKind, FlowNode, FlowOperation, FlowStep, StepRule, columns_of};
use super::held_rows::{Delta, HeldRows};
use super::lookup::KeyRestriction;
use super::propagation::{Propagation, too_many_rows};
use super::totals::{AdditiveAggregate, repeats_group};

/// What a refresh is to write.
#[derive(Default)]
pub(super) struct ViewChanges {
    pub inserted: Vec<RecordBatch>,
    pub closed: Vec<u64>,
}

/// Some current rows of the view.
struct OwnRows {
    rows: HeldRows,
    ids: Vec<u64>,
}

impl OwnRows {
    fn filter(&self, mut keep: impl FnMut(&RecordBatch) -> Result<BooleanArray>) -> Result<Self> {
        let (mut ids, mut done) = (Vec::new(), 0);
        let rows = self.rows.filter(|batch| {
            let mask = keep(batch)?;
            ids.extend(chosen(&self.ids[done..], &mask));
            done += batch.num_rows();
            Ok(mask)
        })?;
        Ok(Self { rows, ids })
    }
}

/// A `GROUP BY` whose every group is one row of the view at most, with its keys in it. The view then
/// has each group's old result, which need not be worked out again, nor come out the same.
struct TopAggregate<'a> {
    step: &'a FlowStep,
    aggregate: &'a Aggregate,
    /// The filters and projections above it, from the top down.
    above: Vec<&'a FlowStep>,
    /// For each of its columns, one of the view's that is just that.
    shown_at: Vec<Option<usize>>,
}

struct ShownTotals {
    totals: Vec<AdditiveAggregate>,
    /// Where each column of the aggregate is in the view.
    places: Vec<usize>,
}

impl<'a> TopAggregate<'a> {
    fn of(root: &'a FlowNode) -> Option<Self> {
        let (mut node, mut above) = (root, Vec::new());
        let mut sources = Vec::from_iter((0..root.schema.fields().len()).map(Some));
        loop {
            let FlowKind::Step(step) = &node.kind else { return None };
            let (FlowOperation::Standard(plan), [input]) =
                (&step.operation, step.inputs.as_slice())
            else {
                return None;
            };
            if let LogicalPlan::Aggregate(aggregate) = plan {
                let place = |column| {
                    let shows =
                        |other: usize| other == column || repeats_group(aggregate, other, column);
                    sources.iter().position(|it| it.is_some_and(shows))
                };
                let shown_at = Vec::from_iter((0..aggregate.schema.fields().len()).map(place));
                let groups = &shown_at[..aggregate.group_expr.len()];
                let has_keys =
                    groups.len() == input.keys.len() && groups.iter().all(Option::is_some);
                return has_keys.then_some(Self { step, aggregate, above, shown_at });
            }
            if !matches!(step.rule, StepRule::RowByRow) {
                return None;
            }
            let below = |at: usize| {
                Some(input.origins.get(at)?.as_ref()?.downcast_ref::<Column>()?.index())
            };
            sources.iter_mut().for_each(|source| *source = source.and_then(below));
            above.push(step);
            node = &input.node;
        }
    }

    /// Its totals, if the view has the whole of every group's row.
    fn totals(&self) -> Option<ShownTotals> {
        let keeps_rows = |step: &&FlowStep| {
            matches!(
                step.operation,
                FlowOperation::Standard(LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_))
            )
        };
        let totals = AdditiveAggregate::all_of(self.aggregate)
            .filter(|_| self.above.iter().all(keeps_rows))?;
        Some(ShownTotals { totals, places: self.shown_at.iter().copied().collect::<Option<_>>()? })
    }
}

impl Propagation<'_> {
    /// What makes the view's rows those of `root`.
    pub async fn view_changes(&self, root: &FlowNode) -> Result<ViewChanges> {
        let own = self.own_rows.schema().project(&Vec::from_iter(0..root.schema.fields().len()))?;
        if !own
            .fields()
            .iter()
            .zip(root.schema.fields())
            .all(|(a, b)| a.data_type() == b.data_type())
        {
            return exec_err!(
                "the query now gives its text in another Arrow type than the view has"
            );
        }
        let schema = Arc::new(DFSchema::try_from(own)?);
        if let Some(top) = TopAggregate::of(root) {
            return self.changes_of_groups(&top, &schema).await;
        }
        let Delta { inserted, deleted } = self.changes_of(root).await?;
        let (inserted, deleted) =
            (HeldRows::new(&schema, inserted.batches)?, HeldRows::new(&schema, deleted.batches)?);
        let columns = Vec::from_iter(columns_of(schema.inner()));
        let wanted = KeyRestriction::to_keys_of(&columns, &[(&deleted, &columns)], true)?;
        let found = self.own_rows_with(&wanted, RowsPerKey::AsListed, &schema).await?;
        let mut bag = RowBag::of(schema.inner(), &deleted.batches)?;
        let closed = found.filter(|batch| Ok(not(&bag.take_out(batch)?)?))?.ids;
        if closed.len() < deleted.len() {
            return exec_err!("the view lacks a row that its query has lost");
        }
        Ok(ViewChanges { inserted: inserted.batches, closed })
    }

    /// The view's rows that `wanted` lets through, and perhaps a few others.
    async fn own_rows_with(
        &self,
        wanted: &KeyRestriction,
        per_key: RowsPerKey,
        schema: &DFSchemaRef,
    ) -> Result<OwnRows> {
        let (mut batches, mut ids) = (Vec::new(), Vec::new());
        if !wanted.is_empty() {
            let columns =
                (0..schema.fields().len()).chain([self.own_rows.layout().row_id_column()]);
            let columns = Projection::new(self.own_rows.schema(), columns.collect())?;
            let selection = self.selection(None, &columns, true, wanted, per_key)?;
            let found = self.own_rows.select(selection, &columns, usize::MAX).await?;
            batches = found.ok_or_else(too_many_rows)?;
        }
        for batch in &mut batches {
            let own = batch.remove_column(batch.num_columns() - 1);
            ids.extend_from_slice(own.as_primitive::<UInt64Type>().values());
        }
        Ok(OwnRows { rows: self.keep(schema, batches)?, ids })
    }

    /// Works out the new row of each group that has changed, and compares it with the view's.
    async fn changes_of_groups(
        &self,
        top: &TopAggregate<'_>,
        schema: &DFSchemaRef,
    ) -> Result<ViewChanges> {
        let (input, totals) = (&top.step.inputs[0], top.totals());
        let groups =
            Vec::from_iter(columns_of(top.aggregate.schema.inner()).take(input.keys.len()));
        let (delta, given) = match totals {
            Some(_) => (self.totals_of_changes(top.step, &top.aggregate.schema).await?, &groups),
            None => (self.changes_to_groups_of(&input.node).await?, &input.keys),
        };
        if delta.is_empty() {
            return Ok(ViewChanges::default());
        }
        let mut touched = KeyRestriction::to_keys_of(&input.keys, &[(&delta.all(), given)], true)?;
        let columns = Vec::from_iter(columns_of(schema.inner()));
        let keys =
            top.shown_at[..input.keys.len()].iter().flatten().map(|&at| Arc::clone(&columns[at]));
        let in_view = touched.on(&Vec::from_iter(keys));
        let old = self.own_rows_with(&in_view, RowsPerKey::All, schema).await?;
        let old = old.filter(|batch| in_view.test(batch))?;

        let mut grouped = HeldRows::new(&top.aggregate.schema, [])?;
        if let Some(ShownTotals { totals, places }) = totals {
            let before = old.rows.batches.iter().map(|batch| batch.project(&places));
            let before = HeldRows::new(&grouped.schema, before.collect::<Result<Vec<_>, _>>()?)?;
            grouped = self.settled_totals(&totals, &before, &delta).await?;
            let settled = KeyRestriction::to_keys_of(&groups, &[(&grouped, &groups)], true)?;
            let others = delta.all().filter(|batch| Ok(not(&settled.test(batch)?)?))?;
            touched = KeyRestriction::to_keys_of(&input.keys, &[(&others, &groups)], true)?;
        }
        if !touched.is_empty() {
            let plan = top.step.over_held(&[&self.rows_of(&input.node, &touched).await?])?;
            grouped = self.hold(&grouped.schema, vec![plan]).await?.followed_by(&grouped);
        }
        let plan =
            top.above.iter().rev().try_fold(grouped.plan()?, |plan, it| it.over(vec![plan]))?;
        let new = self.hold(schema, vec![plan]).await?;
        let mut bag = RowBag::of(schema.inner(), &old.rows.batches)?;
        let inserted = new.filter(|batch| bag.take_out(batch))?.batches;
        Ok(ViewChanges { inserted, closed: chosen(&old.ids, &bag.remaining()) })
    }
}

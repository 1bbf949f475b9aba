//! Finds the rows that a part of a view's query has now for some keys.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::compute::filter;
use arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion_bitemporal_table::{
    IndexKey, Projection, RowsPerKey, Selection, WantedKeys, concat_batches, evaluate_all,
    with_columns_moved,
};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::dataflow::{BoundExpr, FlowInput, FlowKind, FlowNode, FlowStep, StepRule, TableRead};
use super::held_rows::HeldRows;
use super::propagation::Propagation;

/// Testing a row of a table with no index costs about this many times less than looking one up.
const SCANS_PER_LOOKUP: usize = 4;

/// The rows in which some expressions have one of some values. With no expressions, that is all
/// rows, or none if there are no values.
#[derive(Clone)]
pub(super) struct KeyRestriction {
    pub parts: Vec<BoundExpr>,
    pub keys: Arc<WantedKeys>,
}

/// The values in all `sources` of their expression at `part`. There is one source at least.
fn values_of(sources: &[(&HeldRows, &[BoundExpr])], part: usize) -> Result<ArrayRef> {
    let data_type = sources[0].1[part].data_type(sources[0].0.schema.inner())?;
    let (schema, mut batches) =
        (Arc::new(Schema::new(vec![Field::new("", data_type, true)])), Vec::new());
    for (rows, given) in sources {
        for batch in &rows.batches {
            batches.push(RecordBatch::try_new(
                Arc::clone(&schema),
                evaluate_all(&given[part..=part], batch)?,
            )?);
        }
    }
    Ok(Arc::clone(concat_batches(&schema, &batches)?.column(0)))
}

impl KeyRestriction {
    /// Keeps `parts` to the values that `given` have in each of `sources`. Those with a NULL in them
    /// count only `with_nulls`.
    pub fn to_keys_of(
        parts: &[BoundExpr],
        sources: &[(&HeldRows, &[BoundExpr])],
        with_nulls: bool,
    ) -> Result<Self> {
        let (mut values, mut rows) = (Vec::new(), sources.iter().map(|(rows, _)| rows.len()).sum());
        for part in 0..parts.len() {
            values.push(values_of(sources, part)?);
        }
        let nulls = values
            .iter()
            .fold(None, |all, it| NullBuffer::union(all.as_ref(), it.logical_nulls().as_ref()));
        if let Some(nulls) = nulls.filter(|_| !with_nulls) {
            let kept = BooleanArray::new(nulls.into_inner(), None);
            values = values.iter().map(|it| filter(it, &kept)).collect::<Result<_, _>>()?;
            rows = kept.true_count();
        }
        Ok(Self { parts: parts.to_vec(), keys: Arc::new(WantedKeys::new(&values, rows)?) })
    }

    /// The same values, of other expressions.
    pub fn on(&self, parts: &[BoundExpr]) -> Self {
        Self { parts: parts.to_vec(), keys: Arc::clone(&self.keys) }
    }

    pub fn is_empty(&self) -> bool {
        self.keys.values().num_rows() == 0
    }

    /// Which rows of `batch` it lets through.
    pub fn test(&self, batch: &RecordBatch) -> Result<BooleanArray> {
        self.keys.contains(&evaluate_all(&self.parts, batch)?, batch.num_rows())
    }

    /// As much of it as can be said of the rows of `input`, where it is on the result of their step. If
    /// the step `pads` them with NULLs, that is only what no such row can pass.
    fn below(&self, input: &FlowInput, pads: bool) -> Result<Self> {
        let origin = |column: &Column| input.origins.get(column.index())?.clone();
        let (mut parts, mut values) = (Vec::new(), Vec::new());
        for (part, own) in self.parts.iter().zip(self.keys.values().columns()) {
            let rejects_nulls = || part.is::<Column>() && own.logical_null_count() == 0;
            if collect_columns(part).iter().all(|column| origin(column).is_some())
                && (!pads || rejects_nulls())
            {
                let inline = |node: BoundExpr| {
                    Ok(node
                        .downcast_ref()
                        .and_then(origin)
                        .map_or(Transformed::no(node), Transformed::yes))
                };
                parts.push(Arc::clone(part).transform_up(inline).data()?);
                values.push(Arc::clone(own));
            }
        }
        let keys = match parts.len() == self.parts.len() {
            true => Arc::clone(&self.keys),
            false => Arc::new(WantedKeys::new(&values, self.keys.values().num_rows())?),
        };
        Ok(Self { parts, keys })
    }
}

impl Propagation<'_> {
    /// How to find the rows that `wanted` lets through, and perhaps a few more. They are of the table
    /// at `place`, or else of the view, and `wanted` is on these `columns` of that.
    pub fn selection(
        &self,
        place: Option<usize>,
        columns: &Projection,
        only_current: bool,
        wanted: &KeyRestriction,
        per_key: RowsPerKey,
    ) -> Result<Selection> {
        if wanted.parts.is_empty() {
            return Ok(Selection::All { only_current });
        }
        let read =
            BTreeSet::from_iter(wanted.parts.iter().flat_map(collect_columns).map(|it| it.index()));
        let moved = |part| with_columns_moved(part, |at| read.range(..at).count());
        let input = Projection::new(columns.schema(), read.iter().copied().collect())?;
        let key = IndexKey {
            input: input.moved_to(|&at| columns.columns()[at]),
            parts: wanted.parts.iter().map(moved).collect::<Result<_>>()?,
            only_current,
        };
        let index = self.view.index(place, key, &self.state.runtime_env().memory_pool);
        Ok(Selection::WithKeys(index, Arc::clone(&wanted.keys), per_key))
    }

    pub fn selection_of(&self, read: &TableRead, wanted: &KeyRestriction) -> Result<Selection> {
        self.selection(Some(read.place), &read.columns, read.only_current, wanted, RowsPerKey::All)
    }

    /// Just those rows of `node` that `wanted` lets through.
    pub async fn rows_of(&self, node: &FlowNode, wanted: &KeyRestriction) -> Result<HeldRows> {
        let plans =
            if wanted.is_empty() { Vec::new() } else { self.plans_of(node, wanted).await? };
        self.hold(&node.schema, plans).await
    }

    /// Plans that together give the same rows.
    fn plans_of<'s>(
        &'s self,
        node: &'s FlowNode,
        wanted: &'s KeyRestriction,
    ) -> BoxFuture<'s, Result<Vec<LogicalPlan>>> {
        async move {
            let rows = match &node.kind {
                FlowKind::Table(read) => {
                    self.select(read, &node.schema, self.selection_of(read, wanted)?).await?
                }
                FlowKind::Constant(plan) => {
                    let all = self.hold(&node.schema, vec![plan.clone()]).await?;
                    self.spend(all.len() / SCANS_PER_LOOKUP).map(|()| all)?
                }
                FlowKind::Step(step) => match self.plans_of_step(step, wanted).await? {
                    (plans, true) => return Ok(plans),
                    (plans, false) => self.hold(&node.schema, plans).await?,
                },
            };
            Ok(vec![rows.filter(|batch| wanted.test(batch))?.plan()?])
        }
        .boxed()
    }

    /// Plans that give the rows of `step` that `wanted` lets through, and whether they give no others.
    async fn plans_of_step(
        &self,
        step: &FlowStep,
        wanted: &KeyRestriction,
    ) -> Result<(Vec<LogicalPlan>, bool)> {
        let pads =
            |input: &FlowInput| matches!(step.rule, StepRule::Join { .. }) && !input.is_linear;
        let below = step.inputs.iter().map(|input| wanted.below(input, pads(input)));
        let below = below.collect::<Result<Vec<_>>>()?;
        let is_whole = |own: &KeyRestriction| own.parts.len() == wanted.parts.len();
        match step.rule {
            StepRule::RowByRow => {
                let mut plans = Vec::new();
                for (input, own) in step.inputs.iter().zip(&below) {
                    for plan in self.plans_of(&input.node, own).await? {
                        plans.push(step.over(vec![plan])?);
                    }
                }
                Ok((plans, below.iter().all(is_whole)))
            }
            StepRule::KeyByKey { is_exact, .. } => {
                check_is_exact(is_exact)?;
                Ok((vec![self.over_rows_of(step, &below).await?], below.iter().all(is_whole)))
            }
            StepRule::Join { matches_nulls } => {
                let merit = |side: usize| (below[side].parts.len(), step.inputs[side].is_linear);
                let side = usize::from(merit(1) > merit(0));
                if merit(side) == (0, false) {
                    return Ok((
                        vec![self.over_rows_of(step, &below).await?],
                        wanted.parts.is_empty(),
                    ));
                }
                let (own, other) = (&step.inputs[side], &step.inputs[1 - side]);
                let rows = self.rows_of(&own.node, &below[side]).await?;
                let keys =
                    KeyRestriction::to_keys_of(&other.keys, &[(&rows, &own.keys)], matches_nulls)?;
                let partners = self.rows_of(&other.node, &keys).await?;
                // Partners that are kept when alone may only seem to be, and are filtered out.
                let is_whole = own.is_linear && is_whole(&below[side]);
                Ok((Vec::from_iter(joined(step, side, &rows, &partners)?), is_whole))
            }
        }
    }

    /// `step` over those rows of each input that are `wanted` of it.
    async fn over_rows_of(
        &self,
        step: &FlowStep,
        wanted: &[KeyRestriction],
    ) -> Result<LogicalPlan> {
        let mut inputs = Vec::new();
        for (input, own) in step.inputs.iter().zip(wanted) {
            inputs.push(self.rows_of(&input.node, own).await?);
        }
        step.over_held(&Vec::from_iter(&inputs))
    }
}

/// Rows that are worked out again must be the very ones that the view was made from.
pub(super) fn check_is_exact(is_exact: bool) -> Result<()> {
    match is_exact {
        true => Ok(()),
        false => exec_err!(
            "an aggregate that depends on the order of its rows, as DISTINCT ON or a sum of floats does, is kept up only \
             as the last step of a view that shows its groups: make it such a view of its own"
        ),
    }
}

/// The join `step` of `rows`, which are of its input at `side`, unless they have no part in it.
pub(super) fn joined(
    step: &FlowStep,
    side: usize,
    rows: &HeldRows,
    partners: &HeldRows,
) -> Result<Option<LogicalPlan>> {
    if rows.is_empty() || partners.is_empty() && step.inputs[1 - side].is_linear {
        return Ok(None);
    }
    step.over_held(&if side == 0 { [rows, partners] } else { [partners, rows] }).map(Some)
}

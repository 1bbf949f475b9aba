//! `asof_join`, and the join that a `FOR .. AS OF` makes when it reads the left row.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{
    Aggregation, AsofJoin, AsofJoinExec, AsofMatches, Details, IndexedKey, JoinKind, OperatorInput,
};
use datafusion_bitemporal_table::{Projection, Snapshot, free_name};

use super::asof_times::AsofTimes;
use super::body::on_one_input;
use super::join_keys::{JoinKeys, show_keys, typed_keys};
use super::{Body, Input, Operand};
use crate::aggregates::Aggregates;
use crate::expressions::{ExprCompiler, columns_read, predicate, typed_filter};
use crate::inputs::OperandRead;
use crate::nodes::ScanRequest;
use crate::{Arguments, Constants};

#[derive(Debug)]
pub(super) struct CheckedAsofJoin {
    matches: Matches,
    times: AsofTimes,
    keys: JoinKeys,
    /// The left input's columns, and then the `right_columns` or the aggregates.
    fields: Vec<FieldRef>,
    left_width: usize,
    right_columns: Vec<RightColumn>,
}

#[derive(Debug)]
enum Matches {
    Latest,
    Aggregated(Aggregates),
    Covering { keeps_lone: bool, condition: Option<Expr> },
}

#[derive(Debug)]
struct RightColumn {
    place: usize,
    name: String,
}

/// The names under which a join gives the columns of its right input, after those of its `left`.
pub fn right_names<'a>(left: &Schema, right: impl Iterator<Item = &'a FieldRef>) -> Vec<String> {
    let mut names = Vec::new();
    for field in right {
        let is_taken =
            |name: &str| left.index_of(name).is_ok() || names.iter().any(|it| it == name);
        names.push(free_name(&format!("right_{}", field.name()), is_taken));
    }
    names
}

/// Checks `asof_join`, or else the join of a `FOR` clause if `is_clause`.
pub(super) fn check(
    operands: &[Operand],
    arguments: &Arguments,
    is_clause: bool,
) -> Result<CheckedAsofJoin> {
    let (left, right) = (operands[0].schema(), operands[1].schema());
    let times = AsofTimes::new(operands, arguments, is_clause)?;
    let keys = typed_keys(&arguments.keys, operands)?;
    let (mut fields, mut right_columns) = (left.fields().to_vec(), Vec::new());
    let keeps_lone = arguments.how != Some(JoinKind::Inner);

    let matches = if arguments.aggregates.is_empty() {
        let mut hidden: Vec<_> = times.system_end().into_iter().collect();
        if let Input::Table(table) = &operands[1].input {
            hidden.push(table.snapshot().layout().row_id_column());
        }
        let shown: Vec<_> =
            (0..right.fields().len()).filter(|it| is_clause || !hidden.contains(it)).collect();
        let names = right_names(&left, shown.iter().map(|&place| &right.fields()[place]));
        for (place, name) in shown.into_iter().zip(names) {
            let field = right.field(place);
            let is_nullable = keeps_lone || field.is_nullable();
            fields.push(Arc::new(Field::clone(field).with_name(name).with_nullable(is_nullable)));
            right_columns.push(RightColumn { place, name: field.name().clone() });
        }
        let columns = DFSchema::try_from(Schema::new(fields.clone()))?;
        let condition = arguments.condition.clone().map(|test| typed_filter("ON", test, &columns));
        match is_clause {
            true => Matches::Covering { keeps_lone, condition: condition.transpose()? },
            false => Matches::Latest,
        }
    } else {
        let aggregates = Aggregates::new(&[], &arguments.aggregates, &operands[1].columns()?)?;
        if let Some(function) = aggregates.by_duration() {
            return Err(function.misplaced());
        }
        if let Some(end) = times.system_end().map(|end| right.field(end).name())
            && arguments.aggregates.iter().flat_map(Expr::column_refs).any(|it| it.name == *end)
        {
            return plan_err!(
                "aggregates cannot read \"{end}\", since a system end tells the future: leave it out"
            );
        }
        if let Some(taken) = aggregates.fields.iter().find(|it| left.index_of(it.name()).is_ok()) {
            return plan_err!(
                "the left input and aggregates both have a column named \"{}\": rename one with AS",
                taken.name()
            );
        }
        fields.extend(aggregates.fields.iter().cloned());
        Matches::Aggregated(aggregates)
    };
    let left_width = left.fields().len();
    Ok(CheckedAsofJoin { matches, times, keys, fields, left_width, right_columns })
}

impl CheckedAsofJoin {
    /// `filter` over the one input that it reads, if that gives the same result.
    fn on_input(&self, filter: &Expr) -> Option<(usize, Expr)> {
        let origin = |name: &str| {
            let place = self.fields.iter().position(|field| field.name() == name)?;
            Some(match place.checked_sub(self.left_width) {
                Some(at) => (1, self.right_columns.get(at)?.name.as_str()),
                None => (0, self.fields[place].name().as_str()),
            })
        };
        let is_inner = matches!(self.matches, Matches::Covering { keeps_lone: false, .. });
        on_one_input(filter, origin).filter(|&(input, _)| input == 0 || is_inner)
    }

    /// The first key that `table` has an index for.
    fn indexed_key(&self, table: &Snapshot) -> Option<IndexedKey> {
        fn is_text(data_type: &DataType) -> bool {
            match data_type {
                DataType::Dictionary(_, values) => is_text(values),
                _ => data_type.is_string(),
            }
        }
        self.keys[1].iter().enumerate().find_map(|(key, expr)| {
            let (inner, cast_to) = match expr {
                Expr::Cast(cast) => (cast.expr.as_ref(), Some(cast.field.data_type())),
                other => (other, None),
            };
            let (column, field) = table.schema().column_with_name(&inner.try_as_col()?.name)?;
            // Casting the left keys back must not lose a match.
            let is_alike = cast_to.is_none_or(|to| {
                let own = field.data_type();
                own.is_integer() && to.is_integer() || is_text(own) && is_text(to)
            });
            let has_index = table.layout().ordered_keys().any(|it| it == column);
            (is_alike && has_index).then_some(IndexedKey { key, column })
        })
    }

    /// The aggregates among the result's `wanted` columns, if it has aggregates.
    fn aggregation(
        &self,
        session: &dyn Session,
        right: &Schema,
        wanted: &[usize],
        details: &mut Details,
    ) -> Result<Option<Arc<Aggregation>>> {
        let Matches::Aggregated(aggregates) = &self.matches else { return Ok(None) };
        aggregates.aggregation(session, right, None, wanted, details).map(Some)
    }
}

/// Where `column` is among those that are `kept`.
fn place_in(kept: &[usize], column: usize) -> usize {
    kept.partition_point(|&other| other < column)
}

#[async_trait]
impl Body for CheckedAsofJoin {
    fn fields(&self) -> Vec<FieldRef> {
        self.fields.clone()
    }

    fn takes(&self, filter: &Expr) -> bool {
        self.on_input(filter).is_some()
    }

    fn check_values(&self, operands: &[Operand], constants: Constants) -> Result<()> {
        self.times.check_values(&operands[1], constants)
    }

    async fn plan(
        &self,
        operands: &[Operand],
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let ScanRequest { session, output, filters, mut details, .. } = request;
        show_keys(&self.keys, &mut details);
        self.times.show(&mut details);
        let table = self.times.table(&operands[1]).await?;
        let indexed_key = table.as_ref().and_then(|(table, _)| self.indexed_key(table));
        let mut reads = [
            OperandRead::new(session, &operands[0], None)?,
            OperandRead::new(session, &operands[1], table)?,
        ];
        reads[1].visible = self.times.visible();
        for (input, filter) in filters.iter().filter_map(|filter| self.on_input(filter)) {
            reads[input].filters.push(filter);
        }

        let mut condition = match &self.matches {
            Matches::Covering { condition, .. } => {
                predicate(session, &Schema::new(self.fields.clone()), condition.clone())?
            }
            _ => None,
        };
        let tested = condition.iter().flat_map(|it| it.input.columns());
        let wanted: BTreeSet<_> = output.columns().iter().chain(tested).copied().collect();
        let added: Vec<_> =
            wanted.range(self.left_width..).map(|at| at - self.left_width).collect();

        let (left, right) = (operands[0].schema(), operands[1].ordered_schema());
        let mut lefts = columns_read(&left, &self.keys[0])?;
        lefts.extend(wanted.range(..self.left_width));
        let lefts: Vec<_> = lefts.into_iter().collect();
        // The times are read before the other columns are copied, and need not be kept.
        let times = columns_read(&left, self.times.exprs())?.into_iter();
        let read = lefts.iter().copied().chain(times.filter(|it| !lefts.contains(it))).collect();
        let scope = ExprCompiler::new(session, Projection::new(&left, read)?)?;
        let left_plan = reads[0].plan(scope.input.columns()).await?;
        let kept = ExprCompiler::new(session, Projection::new(&left, lefts.clone())?)?;
        let left_side = OperatorInput {
            times: Vec::new(),
            columns: Projection::new(&left_plan.schema(), (0..lefts.len()).collect())?,
            keys: kept.compile_all(&self.keys[0])?,
        };
        let axes = self.times.axes(Constants::of(session), |time| scope.compile(time))?;

        let aggregation = self.aggregation(session, &right, &added, &mut details)?;
        let mut rights = columns_read(&right, &self.keys[1])?;
        match &aggregation {
            Some(aggregation) => rights.extend(aggregation.input.columns()),
            None => rights.extend(added.iter().map(|&at| self.right_columns[at].place)),
        }
        let has_ties = matches!(self.matches, Matches::Latest) && reads[1].table.is_some();
        let row_id = has_ties.then(|| right.fields().len() - 1);
        rights.extend(row_id);
        let rights: Vec<_> = rights.into_iter().collect();
        let kept = ExprCompiler::new(session, Projection::new(&right, rights.clone())?)?;
        let keys = kept.compile_all(&self.keys[1])?;
        let (right_plan, right_side) =
            reads[1].side(&kept.input, keys, &self.times.right_periods()).await?;

        let place = |&column: &usize| match column.checked_sub(self.left_width) {
            None => place_in(&lefts, column),
            Some(at) if aggregation.is_some() => lefts.len() + place_in(&added, at),
            Some(at) => lefts.len() + place_in(&rights, self.right_columns[at].place),
        };
        condition.iter_mut().for_each(|it| it.input = it.input.moved_to(place));
        let output = output.moved_to(place);
        let matches = match (&self.matches, aggregation) {
            (_, Some(aggregation)) => {
                let input = aggregation.input.moved_to(|&column| place_in(&rights, column));
                let aggregation = Aggregation { input, ..Arc::unwrap_or_clone(aggregation) };
                AsofMatches::Aggregated(Arc::new(aggregation))
            }
            (&Matches::Covering { keeps_lone, .. }, _) => {
                AsofMatches::Covering { keeps_lone, condition }
            }
            _ => AsofMatches::Latest,
        };
        let join = AsofJoin {
            matches,
            axes,
            has_system_start_alone: self.times.has_system_start_alone(),
            row_id: row_id.map(|column| place_in(&rights, column)),
            output,
        };
        let (inputs, sides) = ([left_plan, right_plan], [left_side, right_side]);
        Ok(Arc::new(AsofJoinExec::new(join, inputs, sides, indexed_key, details)?))
    }
}

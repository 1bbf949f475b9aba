//! `temporal_join`: rows with equal keys, and the period that they share.

use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef};
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, ident};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_index::{Bounds, Endpoint};
use datafusion_bitemporal_physical::{Join, JoinKind, OperatorExec};
use datafusion_bitemporal_table::Projection;

use super::body::on_one_input;
use super::join_keys::{JoinKeys, show_keys, typed_keys};
use super::periods::{InputPeriods, OperatorAxis};
use super::{Body, Dependence, InputDependence, Operand, add_period};
use crate::expressions::{ExprCompiler, columns_read};
use crate::inputs::OperandRead;
use crate::nodes::ScanRequest;
use crate::{Arguments, Constants};

#[derive(Debug)]
pub(super) struct TemporalJoin {
    kind: JoinKind,
    periods: InputPeriods,
    keys: JoinKeys,
    fields: Vec<FieldRef>,
    /// Where each of the first `fields` comes from.
    origins: Vec<InputColumn>,
}

#[derive(Debug)]
struct InputColumn {
    input: usize,
    column: usize,
    name: String,
}

pub(super) fn check(operands: &[Operand], arguments: &Arguments) -> Result<TemporalJoin> {
    let kind = arguments.how.unwrap_or(JoinKind::Inner);
    let periods =
        InputPeriods::new(OperatorAxis::read(arguments.over.as_deref(), operands)?, operands)?;
    let keys = typed_keys(&arguments.keys, operands)?;
    let schemas = [operands[0].schema(), operands[1].schema()];

    let (mut fields, mut origins) = (Vec::new(), Vec::new());
    let prefixes: &[&str] = if kind.gives_pairs() { &["left_", "right_"] } else { &[""] };
    for (input, prefix) in prefixes.iter().enumerate() {
        for (column, field) in schemas[input].fields().iter().enumerate() {
            let is_nullable =
                field.is_nullable() || kind.gives_pairs() && kind.keeps_lone(1 - input);
            fields.push(Arc::new(
                Field::clone(field)
                    .with_name(format!("{prefix}{}", field.name()))
                    .with_nullable(is_nullable),
            ));
            origins.push(InputColumn { input, column, name: field.name().clone() });
        }
    }
    // System time is swept first, and shown last.
    add_period(&mut fields, "", periods.time(periods.over.axes().len() - 1));
    if periods.over == OperatorAxis::Both {
        add_period(&mut fields, "sys_", periods.time(0));
    }
    Ok(TemporalJoin { kind, periods, keys, fields, origins })
}

impl TemporalJoin {
    /// `filter` over the one input that it reads, if that input's rows never turn into NULLs.
    fn on_input(&self, filter: &Expr) -> Option<(usize, Expr)> {
        let origin = |name: &str| {
            let origin = self.origins.get(self.fields.iter().position(|it| it.name() == name)?)?;
            Some((origin.input, origin.name.as_str()))
        };
        on_one_input(filter, origin)
            .filter(|(input, _)| !(self.kind.gives_pairs() && self.kind.keeps_lone(1 - input)))
    }

    /// Has one table's index pass over the partitions and buckets that lie outside all the other's times.
    fn narrow(&self, input_reads: &mut [OperandRead]) {
        for own in (0..2).filter(|&own| !self.kind.keeps_lone(own)) {
            let Some(extent) = input_reads[1 - own].table.as_ref().map(|(table, _)| table.extent())
            else {
                continue;
            };
            let other = input_reads[1 - own]
                .table
                .as_ref()
                .map(|(table, _)| table.layout().periods.clone())
                .unwrap_or_default();
            let Some((table, region)) = &mut input_reads[own].table else { continue };
            for &axis in self.periods.over.axes() {
                let (periods, [from, to]) = (
                    table.layout().periods[axis].as_ref().zip(other[axis].as_ref()),
                    Endpoint::of(axis),
                );
                if periods.is_some_and(|(own, other)| own.time.same_ticks(&other.time)) {
                    region[from] = region[from].intersect(Bounds::at_most(extent[to].max));
                    region[to] = region[to].intersect(Bounds::at_least(extent[from].min));
                }
            }
        }
    }
}

#[async_trait]
impl Body for TemporalJoin {
    fn fields(&self) -> Vec<FieldRef> {
        self.fields.clone()
    }

    fn takes(&self, filter: &Expr) -> bool {
        self.on_input(filter).is_some()
    }

    fn check_values(&self, operands: &[Operand], constants: Constants) -> Result<()> {
        self.periods.check_values(operands, constants)
    }

    fn dependence(&self, operands: &[Operand], wanted: &[usize]) -> Result<Option<Dependence>> {
        if !self.periods.are_of_current_rows(operands) {
            return Ok(None);
        }
        let input = |(input, operand): (usize, &Operand)| {
            let (periods, keys) = (&self.periods.columns[input], &self.keys[input]);
            let mut own = InputDependence::on_keys(operand, periods, keys, [])?;
            let shown = wanted.iter().filter_map(|&column| self.origins.get(column));
            own.columns.extend(shown.filter(|it| it.input == input).map(|it| it.column));
            own.is_linear =
                self.kind == JoinKind::Inner || input == 0 && self.kind != JoinKind::Full;
            let origin = |it: &InputColumn| (it.input == input).then(|| ident(&it.name));
            own.origins = self.origins.iter().map(origin).collect();
            Ok(own)
        };
        let inputs = operands.iter().enumerate().map(input).collect::<Result<_>>()?;
        Ok(Some(Dependence { inputs, instant_by_instant: None }))
    }

    async fn plan(
        &self,
        operands: &[Operand],
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let ScanRequest { session, output, filters, mut details, .. } = request;
        details.add("how", self.kind.name());
        show_keys(&self.keys, &mut details);
        let over = &self.periods.over;
        let mut input_reads =
            [operands[0].read(session, over).await?, operands[1].read(session, over).await?];
        for (input, filter) in filters.iter().filter_map(|filter| self.on_input(filter)) {
            input_reads[input].filters.push(filter);
        }
        self.narrow(&mut input_reads);

        // The join's own columns are those that each side keeps, and then the periods.
        let (mut inputs, mut sides, mut kept) = (Vec::new(), Vec::new(), Vec::new());
        for (input, input_read) in input_reads.iter().enumerate() {
            let schema = operands[input].schema();
            let mut columns = columns_read(&schema, &self.keys[input])?;
            let wanted = output.columns().iter().filter_map(|&column| self.origins.get(column));
            columns
                .extend(wanted.filter(|origin| origin.input == input).map(|origin| origin.column));
            kept.extend(columns.iter().map(|&column| (input, column)));
            let scope = ExprCompiler::new(
                session,
                Projection::new(&schema, columns.into_iter().collect())?,
            )?;
            let keys = scope.compile_all(&self.keys[input])?;
            let (plan, side) =
                input_read.side(&scope.input, keys, &self.periods.columns[input]).await?;
            inputs.push(plan);
            sides.push(side);
        }
        let axes = over.axes().len();
        let place = |&column: &usize| match self.origins.get(column) {
            Some(origin) => {
                kept.iter().position(|&it| it == (origin.input, origin.column)).unwrap_or_default()
            }
            None => kept.len() + (column - self.origins.len() + 2 * (axes - 1)) % (2 * axes),
        };
        let schema = Arc::clone(output.schema());
        let join = Join {
            kind: self.kind,
            times: (0..axes).map(|axis| self.periods.time(axis).clone()).collect(),
            output: output.moved_to(place),
        };
        Ok(Arc::new(
            OperatorExec::new(Arc::new(join), inputs, sides, schema, details)?
                .with_outputs(session.config().target_partitions()),
        ))
    }
}

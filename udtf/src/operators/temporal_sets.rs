//! `temporal_coalesce`, `temporal_union`, `temporal_except` and `temporal_intersect`.

use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef};
use async_trait::async_trait;
use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::binary::type_union_coercion;
use datafusion::logical_expr::{Expr, ExprSchemable, ident};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{OperatorExec, SetKind, SetOperation};
use datafusion_bitemporal_table::{Length, PeriodColumns};

use super::periods::InputPeriods;
use super::{Body, Dependence, Input, InputDependence, Operand, add_period};
use crate::expressions::{ExprCompiler, check as check_expression, typed_value};
use crate::nodes::ScanRequest;
use crate::{Arguments, Constants};

#[derive(Debug)]
pub(super) struct TemporalSet {
    kind: SetKind,
    periods: InputPeriods,
    /// For each input, the values, in the types of `fields`.
    values: Vec<Vec<Expr>>,
    fields: Vec<FieldRef>,
    gap: Option<Expr>,
}

/// All but the period's columns, and a table's system period and `row_id`, which set every row apart.
fn default_columns(operand: &Operand, period: &PeriodColumns) -> Vec<Expr> {
    let mut left_out = period.columns.to_vec();
    if let Input::Table(table) = &operand.input {
        let table = table.snapshot();
        left_out.extend(table.layout().periods.system.iter().flat_map(|system| system.columns));
        left_out.push(table.layout().row_id_column());
    }
    let schema = operand.schema();
    let kept = schema.fields().iter().enumerate().filter(|(column, _)| !left_out.contains(column));
    kept.map(|(_, field)| ident(field.name())).collect()
}

pub(super) fn check(
    kind: SetKind,
    operands: &[Operand],
    arguments: &Arguments,
) -> Result<TemporalSet> {
    let periods = InputPeriods::single(arguments.over.as_deref(), operands)?;
    let schemas = operands.iter().map(Operand::columns).collect::<Result<Vec<DFSchema>>>()?;
    let written = operands.iter().zip(&periods.columns).map(|(operand, periods)| {
        match arguments.columns.as_slice() {
            [] => default_columns(operand, &periods[0]),
            given => given.to_vec(),
        }
    });
    let written: Vec<_> = written.collect();
    if written.iter().any(|columns| columns.len() != written[0].len()) {
        return plan_err!(
            "the inputs have {} and {} columns besides their periods: name those to compare in columns",
            written[0].len(),
            written[1].len()
        );
    }
    let (mut values, mut fields) = (vec![Vec::new(); operands.len()], Vec::<FieldRef>::new());
    for (at, name) in written[0].iter().map(|column| column.qualified_name().1).enumerate() {
        check_expression("columns", &written[0][at], false)?;
        let typed = written.iter().zip(&schemas).map(|(all, schema)| {
            typed_value("columns", all[at].clone().unalias_nested().data, schema)
        });
        let typed = typed.collect::<Result<Vec<_>>>()?;
        let (first, last) = (
            typed[0].get_type(&schemas[0])?,
            typed[typed.len() - 1].get_type(&schemas[typed.len() - 1])?,
        );
        let common = type_union_coercion(&first, &last).ok_or_else(|| {
            plan_datafusion_err!(
                "\"{name}\" holds {first} in one input and {last} in the other: cast one"
            )
        })?;
        if fields.iter().any(|field| *field.name() == name) {
            return plan_err!("columns has two named \"{name}\": rename one with AS");
        }
        for ((all, value), schema) in values.iter_mut().zip(typed).zip(&schemas) {
            all.push(value.cast_to(&common, schema)?);
        }
        fields.push(Arc::new(Field::new(name, common, true)));
    }
    Ok(TemporalSet { kind, periods, values, fields, gap: arguments.gap.clone() })
}

impl TemporalSet {
    fn gap(&self, constants: Constants) -> Result<Length> {
        self.periods.length("gap", self.gap.as_ref(), constants)
    }
}

#[async_trait]
impl Body for TemporalSet {
    fn fields(&self) -> Vec<FieldRef> {
        let mut fields = self.fields.clone();
        add_period(&mut fields, "", self.periods.time(0));
        fields
    }

    fn check_values(&self, operands: &[Operand], constants: Constants) -> Result<()> {
        self.periods.check_values(operands, constants)?;
        self.gap(constants).map(drop)
    }

    fn dependence(&self, operands: &[Operand], _: &[usize]) -> Result<Option<Dependence>> {
        if !self.periods.are_of_current_rows(operands) {
            return Ok(None);
        }
        let inputs = operands.iter().zip(&self.periods.columns).zip(&self.values);
        let inputs =
            inputs.map(|((it, periods), keys)| InputDependence::on_keys(it, periods, keys, []));
        let is_instant = self.gap.is_none() && operands.len() == 1;
        Ok(Some(Dependence {
            inputs: inputs.collect::<Result<_>>()?,
            instant_by_instant: is_instant.then(|| self.periods.columns[0][0].clone()),
        }))
    }

    async fn plan(
        &self,
        operands: &[Operand],
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let ScanRequest { session, output, mut details, .. } = request;
        details.add_list("columns", self.fields.iter().map(|field| field.name()));
        let (mut inputs, mut sides) = (Vec::new(), Vec::new());
        for ((operand, values), periods) in
            operands.iter().zip(&self.values).zip(&self.periods.columns)
        {
            let scope = ExprCompiler::of(session, &operand.schema(), values)?;
            let input_read = operand.read(session, &self.periods.over).await?;
            let (input, side) =
                input_read.side(&scope.input, scope.compile_all(values)?, periods).await?;
            inputs.push(input);
            sides.push(side);
        }
        let (schema, time) = (Arc::clone(output.schema()), self.periods.time(0).clone());
        let gap = self.gap(Constants::of(session))?;
        let operation = Arc::new(SetOperation { kind: self.kind, gap, time, output });
        Ok(Arc::new(
            OperatorExec::new(operation, inputs, sides, schema, details)?
                .with_outputs(session.config().target_partitions()),
        ))
    }
}

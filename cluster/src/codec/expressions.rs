//! The wire form of expressions, and of what holds them with the columns that they read.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr};
use datafusion_bitemporal_physical::{AggregateCall, AggregateStage, Aggregation, OperatorInput};
use datafusion_bitemporal_table::{Predicate, Projection};
use datafusion_proto::physical_plan::{PhysicalPlanDecodeContext, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf::PhysicalExprNode;
use prost::Message;

use super::converter::Converter;
use super::functions::{FunctionIdentity, OwnFunctions, matching};
use super::wire::{Decoder, Wire, put, put_bytes, put_list, record, unreadable, variants};

type Expr = Arc<dyn PhysicalExpr>;

fn put_exprs(exprs: &[Expr], out: &mut Vec<u8>) -> Result<()> {
    put_list(exprs, out, |expr, out| {
        put_bytes(
            &Converter::Exact
                .physical_expr_to_proto(expr, &OwnFunctions::default())?
                .encode_to_vec(),
            out,
        )
    })
}

fn get_exprs(input: &mut Decoder, columns: &Schema) -> Result<Vec<Expr>> {
    let functions = OwnFunctions::of(input.context);
    let context = PhysicalPlanDecodeContext::new(input.context, &functions);
    input.get_list(|input| {
        let node = PhysicalExprNode::decode(input.get_bytes()?).map_err(|_| unreadable())?;
        Converter::Exact.proto_to_physical_expr(&node, columns, &context)
    })
}

impl Wire for Projection {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        put!(out; self.schema(), self.columns().to_vec())
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        let (schema, columns): (Schema, Vec<usize>) = (input.get()?, input.get()?);
        Ok(Self::new(&schema, (0..columns.len()).collect())?.moved_to(|&place| columns[place]))
    }
}

impl Wire for Predicate {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        self.input.put(out)?;
        put_exprs(std::slice::from_ref(&self.expr), out)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        let columns: Projection = input.get()?;
        let expr = get_exprs(input, columns.schema())?.pop().ok_or_else(unreadable)?;
        Ok(Self { input: columns, expr })
    }
}

impl Wire for OperatorInput {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        self.times.put(out)?;
        self.columns.put(out)?;
        put_exprs(&self.keys, out)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        let times = input.get()?;
        let columns: Projection = input.get()?;
        Ok(Self { times, keys: get_exprs(input, columns.schema())?, columns })
    }
}

variants!(AggregateStage { 0 => Whole, 1 => Partial, 2 => Combined });
record!(SortOptions { descending, nulls_first });

fn put_call(call: &AggregateCall, out: &mut Vec<u8>) -> Result<()> {
    let AggregateCall { function, schema, .. } = call;
    let order = function.order_bys().iter().map(|key| (Arc::clone(&key.expr), key.options));
    let (keys, directions): (Vec<_>, Vec<_>) = order.unzip();
    schema.put(out)?;
    for exprs in [&function.expressions(), &keys, &call.inputs, call.filter.as_slice()] {
        put_exprs(exprs, out)?;
    }
    let (name, is_built_in) = (function.fun().name().to_owned(), function.fun().is_built_in());
    put!(out; name, is_built_in, directions, function.is_distinct(), function.ignore_nulls(), call.stage)
}

fn get_call(input: &mut Decoder, columns: &Schema) -> Result<AggregateCall> {
    let schema: SchemaRef = input.get()?;
    let (arguments, keys) = (get_exprs(input, &schema)?, get_exprs(input, &schema)?);
    let (inputs, filter) = (get_exprs(input, columns)?, get_exprs(input, columns)?.pop());
    let name: String = input.get()?;
    let function = matching(&name, input.get()?, input.context.aggregate_functions().get(&name))?;
    let order = keys.into_iter().zip(input.get::<Vec<SortOptions>>()?);
    let function = AggregateExprBuilder::new(function, arguments)
        .schema(Arc::clone(&schema))
        .alias(name)
        .order_by(order.map(|(key, direction)| PhysicalSortExpr::new(key, direction)).collect())
        .with_distinct(input.get()?)
        .with_ignore_nulls(input.get()?);
    let mut call = AggregateCall::of(Arc::new(function.build()?), schema)?;
    (call.inputs, call.filter, call.stage) = (inputs, filter, input.get()?);
    Ok(call)
}

impl Wire for Aggregation {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        self.input.put(out)?;
        self.values.put(out)?;
        put_exprs(&self.groups, out)?;
        put_list(&self.calls, out, put_call)?;
        put_exprs(&self.results, out)?;
        put!(out; self.group_schema, self.keeps_empty_steps)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        let (columns, values): (Projection, Projection) = (input.get()?, input.get()?);
        Ok(Self {
            groups: get_exprs(input, columns.schema())?,
            calls: input.get_list(|input| get_call(input, columns.schema()))?,
            results: get_exprs(input, values.schema())?,
            group_schema: input.get()?,
            keeps_empty_steps: input.get()?,
            input: columns,
            values,
        })
    }
}

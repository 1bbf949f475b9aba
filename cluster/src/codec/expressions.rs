//! The messages for expressions, and for what holds them with the columns that they read.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr};
use datafusion_bitemporal_physical::{AggregateCall, AggregateStage, Aggregation, OperatorInput};
use datafusion_bitemporal_table::{PeriodColumns, Predicate, Projection};
use datafusion_proto::physical_plan::{PhysicalPlanDecodeContext, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf::PhysicalExprNode;

use super::converter::Converter;
use super::functions::{FunctionIdentity, OwnFunctions, matching};
use super::proto::{MessageOf, Proto, enumeration, message, own_message, sent_as, unreadable};

type Expr = Arc<dyn PhysicalExpr>;

own_message!(PhysicalExprNode);
message!(
    /// Expressions that mean nothing until they are given their columns again.
    struct SentExprs {
        nodes: Vec<PhysicalExprNode>,
    }
);

impl SentExprs {
    fn of<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Result<Self> {
        let functions = OwnFunctions::default();
        let nodes =
            exprs.into_iter().map(|it| Converter::Exact.physical_expr_to_proto(it, &functions));
        Ok(Self { nodes: nodes.collect::<Result<_>>()? })
    }

    fn over(&self, columns: &Schema, context: &TaskContext) -> Result<Vec<Expr>> {
        let functions = OwnFunctions::of(context);
        let context = PhysicalPlanDecodeContext::new(context, &functions);
        self.nodes
            .iter()
            .map(|it| Converter::Exact.proto_to_physical_expr(it, columns, &context))
            .collect()
    }
}

message!(
    struct SentProjection {
        schema: SchemaRef,
        columns: Vec<usize>,
    }
);
sent_as!(Projection => SentProjection,
|it| Ok(SentProjection { schema: Arc::clone(it.schema()), columns: it.columns().to_vec() }),
|SentProjection { schema, columns }, _| {
    Ok(Self::new(&schema, (0..columns.len()).collect())?.moved_to(|&place| columns[place]))
});

message!(
    struct SentPredicate {
        input: Projection,
        expr: SentExprs,
    }
);
sent_as!(Predicate => SentPredicate,
|it| Ok(SentPredicate { input: it.input.clone(), expr: SentExprs::of([&it.expr])? }),
|SentPredicate { input, expr }, context| {
    Ok(Self { expr: expr.over(input.schema(), context)?.pop().ok_or_else(unreadable)?, input })
});

message!(
    struct SentInput {
        times: Vec<PeriodColumns>,
        columns: Projection,
        keys: SentExprs,
    }
);
sent_as!(OperatorInput => SentInput,
|it| Ok(SentInput { times: it.times.clone(), columns: it.columns.clone(), keys: SentExprs::of(&it.keys)? }),
|SentInput { times, columns, keys }, context| {
    Ok(Self { times, keys: keys.over(columns.schema(), context)?, columns })
});

enumeration!(AggregateStage { Whole = 0, Partial = 1, Combined = 2 });
message!(SortOptions { descending: bool, nulls_first: bool });
message!(
    struct SentCall {
        name: String,
        is_built_in: bool,
        schema: SchemaRef,
        arguments: SentExprs,
        order_keys: SentExprs,
        directions: Vec<SortOptions>,
        is_distinct: bool,
        ignores_nulls: bool,
        inputs: SentExprs,
        filter: SentExprs,
        stage: AggregateStage,
    }
);

impl SentCall {
    fn of(call: &AggregateCall) -> Result<Self> {
        let function = &call.function;
        Ok(Self {
            name: function.fun().name().to_owned(),
            is_built_in: function.fun().is_built_in(),
            schema: Arc::clone(&call.schema),
            arguments: SentExprs::of(&function.expressions())?,
            order_keys: SentExprs::of(function.order_bys().iter().map(|key| &key.expr))?,
            directions: function.order_bys().iter().map(|key| key.options).collect(),
            is_distinct: function.is_distinct(),
            ignores_nulls: function.ignore_nulls(),
            inputs: SentExprs::of(&call.inputs)?,
            filter: SentExprs::of(&call.filter)?,
            stage: call.stage,
        })
    }

    fn over(self, columns: &Schema, context: &TaskContext) -> Result<AggregateCall> {
        let Self { name, schema, .. } = self;
        let function = matching(&name, self.is_built_in, context.aggregate_functions().get(&name))?;
        let order = self.order_keys.over(&schema, context)?.into_iter().zip(self.directions);
        let function = AggregateExprBuilder::new(function, self.arguments.over(&schema, context)?)
            .schema(Arc::clone(&schema))
            .alias(name)
            .order_by(order.map(|(key, direction)| PhysicalSortExpr::new(key, direction)).collect())
            .with_distinct(self.is_distinct)
            .with_ignore_nulls(self.ignores_nulls);
        let mut call = AggregateCall::of(Arc::new(function.build()?), schema)?;
        call.inputs = self.inputs.over(columns, context)?;
        (call.filter, call.stage) = (self.filter.over(columns, context)?.pop(), self.stage);
        Ok(call)
    }
}

message!(
    struct SentAggregation {
        input: Projection,
        groups: SentExprs,
        group_schema: SchemaRef,
        calls: Vec<SentCall>,
        values: Projection,
        results: SentExprs,
        keeps_empty_steps: bool,
    }
);
sent_as!(Aggregation => SentAggregation,
|it| Ok(SentAggregation {
    input: it.input.clone(),
    groups: SentExprs::of(&it.groups)?,
    group_schema: Arc::clone(&it.group_schema),
    calls: it.calls.iter().map(SentCall::of).collect::<Result<_>>()?,
    values: it.values.clone(),
    results: SentExprs::of(&it.results)?,
    keeps_empty_steps: it.keeps_empty_steps,
}),
|sent, context| {
    let columns = sent.input.schema();
    Ok(Self {
        groups: sent.groups.over(columns, context)?,
        calls: sent.calls.into_iter().map(|it| it.over(columns, context)).collect::<Result<_>>()?,
        results: sent.results.over(sent.values.schema(), context)?,
        group_schema: sent.group_schema,
        keeps_empty_steps: sent.keeps_empty_steps,
        input: sent.input,
        values: sent.values,
    })
});

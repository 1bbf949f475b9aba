//! Gets round two limits of `datafusion-proto`: a reader refuses messages that are nested more than
//! 100 deep, and a `Float16` constant arrives as a `Float32` one.

use std::cell::Cell;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::{Result, ScalarValue, not_impl_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Literal, lit};
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr_with_converter;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalPlanNodeExt,
    PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::physical_expr_node::ExprType;
use datafusion_proto::protobuf::{
    self, PhysicalExprNode, PhysicalExtensionExprNode, PhysicalPlanNode,
};
use prost::Message;
use recursive::recursive;

use super::proto::{MessageOf, Proto, decode, encode, one_of, unreadable};
use crate::plans::Plan;

type Expr = Arc<dyn PhysicalExpr>;

/// How expressions are converted. Plans are converted as DataFusion does.
pub(super) enum Converter {
    /// For our own plans. Each node is sent as opaque bytes, so that a tree may have any depth.
    Exact,
    /// As `datafusion-distributed` sends DataFusion's plans, but failing on what would not arrive.
    Checked { depth: Cell<usize> },
}

/// One node of an expression, as [`Converter::Exact`] sends it.
pub(crate) enum OpaqueNode {
    Constant(ScalarValue),
    /// The bytes of a `PhysicalExprNode`.
    Other(Vec<u8>),
}

one_of!(OpaqueNode { constant: Constant(ScalarValue), other: Other(Vec<u8>) });

/// Whether a constant arrives with the type that it has.
fn keeps_its_type(value: &ScalarValue) -> Result<bool> {
    let sent = protobuf::ScalarValue::try_from(value)?;
    Ok(ScalarValue::try_from(&sent)?.data_type() == value.data_type())
}

impl Converter {
    pub fn checked() -> Self {
        Self::Checked { depth: Cell::new(0) }
    }
}

impl PhysicalProtoConverterExtension for Converter {
    #[recursive]
    fn physical_expr_to_proto(
        &self,
        expr: &Expr,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<PhysicalExprNode> {
        /// Each node takes two levels or more of the reader's 100.
        const MAX_DEPTH: usize = 50;
        let constant = expr.downcast_ref::<Literal>().map(Literal::value);
        let convert = || serialize_physical_expr_with_converter(expr, codec, self);
        if let Self::Checked { depth } = self {
            if depth.get() >= MAX_DEPTH || !constant.map_or(Ok(true), keeps_its_type)? {
                return not_impl_err!("this expression would not reach a worker as it is");
            }
            let outer = depth.replace(depth.get() + 1);
            return convert().inspect(|_| depth.set(outer));
        }
        let node = match constant {
            Some(value) => OpaqueNode::Constant(value.clone()),
            None => OpaqueNode::Other(convert()?.encode_to_vec()),
        };
        let opaque = PhysicalExtensionExprNode { expr: encode(&node)?, inputs: Vec::new() };
        Ok(PhysicalExprNode { expr_id: None, expr_type: Some(ExprType::Extension(opaque)) })
    }

    #[recursive]
    fn proto_to_physical_expr(
        &self,
        node: &PhysicalExprNode,
        columns: &Schema,
        context: &PhysicalPlanDecodeContext,
    ) -> Result<Expr> {
        let (Self::Exact, Some(ExprType::Extension(opaque))) = (self, &node.expr_type) else {
            return self.default_proto_to_physical_expr(node, columns, context);
        };
        let node = match decode(&opaque.expr, context.task_ctx())? {
            OpaqueNode::Constant(value) => return Ok(lit(value)),
            OpaqueNode::Other(bytes) => {
                PhysicalExprNode::decode(&*bytes).map_err(|_| unreadable())?
            }
        };
        self.default_proto_to_physical_expr(&node, columns, context)
    }

    fn execution_plan_to_proto(
        &self,
        plan: &Plan,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<PhysicalPlanNode> {
        PhysicalPlanNode::try_from_physical_plan_with_converter(Arc::clone(plan), codec, self)
    }

    fn proto_to_execution_plan(
        &self,
        node: &PhysicalPlanNode,
        context: &PhysicalPlanDecodeContext,
    ) -> Result<Plan> {
        self.default_proto_to_execution_plan(node, context)
    }
}

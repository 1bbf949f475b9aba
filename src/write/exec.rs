//! The plan of a write.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};

use super::statement::Write;

/// Commits a write when it is run, and gives the count of rows. Its query is planned only then,
/// once no other write of this process can come between, and again after a conflict.
#[derive(Debug)]
pub(super) struct WriteExec {
    write: Arc<Write>,
    properties: Arc<PlanProperties>,
}

impl WriteExec {
    pub fn new(write: Write, count: SchemaRef) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(count),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        );
        Self { write: Arc::new(write), properties: Arc::new(properties) }
    }
}

impl DisplayAs for WriteExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        self.write.details.write(self.name(), format, f)
    }
}

impl ExecutionPlan for WriteExec {
    fn name(&self) -> &str {
        "BitemporalWriteExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (write, schema) = (Arc::clone(&self.write), self.schema());
        let count = async move {
            let count: ArrayRef = Arc::new(UInt64Array::from(vec![write.run().await?]));
            let (columns, one_row) = (
                vec![count; schema.fields().len()],
                RecordBatchOptions::new().with_row_count(Some(1)),
            );
            Ok(RecordBatch::try_new_with_options(schema, columns, &one_row)?)
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::stream::once(count))))
    }
}

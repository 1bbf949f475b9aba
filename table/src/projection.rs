//! Some of a schema's columns, and predicates that read just those.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, NullArray, RecordBatch, RecordBatchOptions};
use arrow::compute::prep_null_mask_filter;
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Column, LambdaVariable};

/// A choice of columns.
#[derive(Clone, Debug)]
pub struct Projection {
    columns: Vec<usize>,
    schema: SchemaRef,
}

impl Projection {
    /// Chooses `columns` of `source`.
    pub fn new(source: &Schema, columns: Vec<usize>) -> Result<Self> {
        Ok(Self { schema: Arc::new(source.project(&columns)?), columns })
    }

    /// The projection with its columns named as in `schema`.
    pub fn named_as(self, schema: SchemaRef) -> Self {
        Self { schema, ..self }
    }

    /// The projection over another source, in which each column is at `place`.
    pub fn moved_to(&self, place: impl FnMut(&usize) -> usize) -> Self {
        Self { columns: self.columns.iter().map(place).collect(), schema: Arc::clone(&self.schema) }
    }

    /// Chooses one more column.
    pub fn push(&mut self, column: usize, field: Field) {
        let fields = self.schema.fields().iter().cloned().chain([Arc::new(field)]);
        self.schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        self.columns.push(column);
    }

    /// Where each column is in the source.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// The chosen columns' schema.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// A batch of `rows` rows, whose columns `fetch` gets by their place in the source.
    pub fn batch(
        &self,
        rows: usize,
        fetch: impl FnMut(usize) -> Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        let columns = self.columns.iter().copied().map(fetch).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }
}

/// A batch with the columns of `schema` that `values` gives. Each of the others is a placeholder
/// of the type `Null`, which takes no memory, and fails a reader that expects the column.
pub fn with_only(
    schema: &Schema,
    rows: usize,
    values: impl Fn(usize) -> Option<ArrayRef>,
) -> Result<RecordBatch> {
    let column = |(place, field): (usize, &FieldRef)| match values(place) {
        Some(values) => (Arc::clone(field), values),
        None => (
            Arc::new(Field::new(field.name(), DataType::Null, true)),
            Arc::new(NullArray::new(rows)) as _,
        ),
    };
    let (fields, columns): (Vec<_>, _) = schema.fields().iter().enumerate().map(column).unzip();
    let schema = Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()));
    Ok(RecordBatch::try_new(schema, columns)?)
}

/// A Boolean expression with the columns that it reads.
#[derive(Clone, Debug)]
pub struct Predicate {
    /// The columns that `expr` is bound to.
    pub input: Projection,
    /// The test.
    pub expr: Arc<dyn PhysicalExpr>,
}

impl Predicate {
    /// Which of `rows` rows pass. The mask has no NULLs.
    pub fn test(
        &self,
        rows: usize,
        fetch: impl FnMut(usize) -> Result<ArrayRef>,
    ) -> Result<BooleanArray> {
        mask(self.expr.as_ref(), &self.input.batch(rows, fetch)?)
    }
}

/// `expr` over another batch, in which each column is at `place`.
pub fn with_columns_moved(
    expr: &Arc<dyn PhysicalExpr>,
    place: impl Fn(usize) -> usize,
) -> Result<Arc<dyn PhysicalExpr>> {
    /// A lambda's variables are numbered after the batch's columns, and must stay beyond them all.
    const BEYOND_COLUMNS: usize = 1 << 20;
    let moved = |node: Arc<dyn PhysicalExpr>| {
        Ok(if let Some(column) = node.downcast_ref::<Column>() {
            Transformed::yes(Arc::new(Column::new(column.name(), place(column.index()))) as _)
        } else if let Some(variable) = node.downcast_ref::<LambdaVariable>() {
            let (index, field) = (variable.index() + BEYOND_COLUMNS, Arc::clone(variable.field()));
            Transformed::yes(Arc::new(LambdaVariable::new(index, field)) as _)
        } else {
            Transformed::no(node)
        })
    };
    Arc::clone(expr).transform_up(moved).data()
}

/// The value of `expr` for each row of `batch`.
pub fn evaluate(expr: &dyn PhysicalExpr, batch: &RecordBatch) -> Result<ArrayRef> {
    expr.evaluate(batch)?.into_array(batch.num_rows())
}

/// A column for each of `exprs`.
pub fn evaluate_all(exprs: &[Arc<dyn PhysicalExpr>], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    exprs.iter().map(|expr| evaluate(expr.as_ref(), batch)).collect()
}

/// Evaluates a Boolean expression, with NULL as false.
pub fn mask(expr: &dyn PhysicalExpr, batch: &RecordBatch) -> Result<BooleanArray> {
    let outcome = evaluate(expr, batch)?;
    let outcome = as_boolean_array(&outcome)?;
    Ok(if outcome.nulls().is_some() { prep_null_mask_filter(outcome) } else { outcome.clone() })
}

/// The `values` at which `mask`, which has no NULLs, is true.
pub fn chosen<T: Copy>(values: &[T], mask: &BooleanArray) -> Vec<T> {
    mask.values().set_indices().map(|at| values[at]).collect()
}

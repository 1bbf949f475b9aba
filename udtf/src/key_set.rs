//! A filter that a value is among many, which a scan answers from a key index.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::{filter, is_not_null};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Column, InListExpr};

/// `value IN (values)`, where those have its type and their NULLs match nothing. It is one node however
/// many they are, so the optimizer moves it down to the scan at no cost.
pub fn in_key_set(value: Expr, values: &ArrayRef) -> Result<Expr> {
    let values = filter(values, &is_not_null(values)?)?;
    if values.is_empty() {
        return Ok(lit(false));
    }
    let schema = Arc::new(Schema::new(vec![Field::new("value", values.data_type().clone(), true)]));
    let column = Arc::new(Column::new("value", 0));
    let test = InListExpr::try_new_from_array(column, Arc::clone(&values), false, &schema)?;
    let signature = Signature::any(1, Volatility::Immutable);
    Ok(ScalarUDF::from(KeySet { values, schema, test, signature }).call(vec![value]))
}

/// The column's name and the values, if `filter` is an [`in_key_set`] on a column.
pub(crate) fn key_set(filter: &Expr) -> Option<(&str, &ArrayRef)> {
    let Expr::ScalarFunction(call) = filter else { return None };
    let set = call.func.inner().downcast_ref::<KeySet>()?;
    Some((&call.args.first()?.try_as_col()?.name, &set.values))
}

#[derive(Debug)]
struct KeySet {
    values: ArrayRef,
    /// The one column that `test` reads.
    schema: SchemaRef,
    test: InListExpr,
    signature: Signature,
}

impl PartialEq for KeySet {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.values, &other.values)
    }
}

impl Eq for KeySet {}

impl Hash for KeySet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.values.len().hash(state);
    }
}

impl ScalarUDFImpl for KeySet {
    fn name(&self) -> &str {
        "in_key_set"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = args.args[0].to_array(args.number_rows)?;
        self.test.evaluate(&RecordBatch::try_new(Arc::clone(&self.schema), vec![values])?)
    }
}

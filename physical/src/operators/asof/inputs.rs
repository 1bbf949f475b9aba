//! An as-of join with the plans that it reads.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::{cast, concat};
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_table::evaluate;

use super::AsofJoin;
use crate::operators::hash_partition::HashPartitioner;
use crate::{OperatorInput, ScanExec};

pub(super) type Plan = Arc<dyn ExecutionPlan>;

/// A key of the join that is a column with an index, in the right input's table.
#[derive(Clone, Copy, Debug)]
pub struct IndexedKey {
    /// Its place among the keys.
    pub key: usize,
    /// The table's column.
    pub column: usize,
}

/// What an execution needs of its plan. The left input comes first.
#[derive(Clone, Debug)]
pub(super) struct AsofInputs {
    pub join: Arc<AsofJoin>,
    pub plans: [Plan; 2],
    /// The left side has no `times`: the join's axes give those.
    pub sides: Arc<[OperatorInput]>,
    pub indexed_key: Option<IndexedKey>,
}

impl AsofInputs {
    /// The right input, read through its key index if `left`, which is all the left rows, has few.
    pub fn right_for(&self, left: &[HashPartitioner]) -> Result<Plan> {
        let scan = self.plans[1].downcast_ref::<ScanExec>();
        let rows = left.iter().map(|chunk| chunk.hashes.len()).sum();
        let Some((scan, IndexedKey { key, column })) =
            scan.filter(|scan| scan.pays_to_look_up(rows)).zip(self.indexed_key)
        else {
            return Ok(Arc::clone(&self.plans[1]));
        };
        let batches = left.iter().flat_map(|chunk| &chunk.batches);
        let keys = batches.map(|batch| evaluate(self.sides[0].keys[key].as_ref(), batch));
        let keys = keys.collect::<Result<Vec<ArrayRef>>>()?;
        let keys = concat(&keys.iter().map(|it| it as &dyn Array).collect::<Vec<_>>())?;
        let wanted: &DataType = scan.snapshot().schema().field(column).data_type();
        // A value that the column cannot hold becomes NULL, but too many for a dictionary are an error.
        Ok(match cast(&keys, wanted) {
            Ok(keys) => Arc::new(scan.with_key_values(column, &keys)?),
            Err(_) => Arc::clone(&self.plans[1]),
        })
    }
}

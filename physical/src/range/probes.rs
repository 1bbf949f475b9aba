//! Answers each row of a table of rectangles.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::execution::memory_pool::MemoryPool;
use datafusion_bitemporal_index::{OPEN, Tick};
use datafusion_bitemporal_table::{KeyLimits, Projection, RangeIndex, Snapshot, TimeType};

use crate::BatchMap;

/// Looks up each input row's rectangle in an index. Its columns are the input's, and then `count`,
/// `sum` and `avg`.
#[derive(Debug)]
pub struct Probes {
    /// The index.
    pub index: Arc<RangeIndex>,
    /// The indexed table.
    pub table: Arc<Snapshot>,
    /// The type of the index's axis.
    pub time: TimeType,
    /// The pool that the index's memory counts against.
    pub pool: Arc<dyn MemoryPool>,
    /// Where `key_from`, `key_to`, `time_from` and `time_to` are in the input. NULL is unbounded.
    pub limits: [usize; 4],
    /// The wanted columns.
    pub output: Projection,
}

impl Probes {
    /// The types of `count`, `sum` and `avg`.
    pub fn result_types(index: &RangeIndex) -> [DataType; 3] {
        let [sum, average] = index.unit.result_types();
        [DataType::Int64, sum, average]
    }

    fn keys(&self, given: &ArrayRef) -> Result<KeyLimits> {
        let key = self.table.schema().field(self.index.definition.key);
        let values = cast(given, key.data_type())?;
        let is_faithful = values.logical_null_count() == given.logical_null_count()
            && (!given.data_type().is_numeric()
                || key.data_type().is_floating()
                || cast(&values, given.data_type())? == Arc::clone(given));
        if !is_faithful {
            return exec_err!(
                "key_from and key_to must be values that \"{}\" can hold, which is {}: cast them, or give NULL for no limit",
                key.name(),
                key.data_type()
            );
        }
        Ok(KeyLimits { values, or_equal: false })
    }

    fn times(&self, given: &ArrayRef, unlimited: Tick) -> Result<Vec<Tick>> {
        let source = if given.data_type().is_null() {
            Some(self.time.clone())
        } else {
            TimeType::new(given.data_type())?
        };
        let source =
            source.filter(|it| it.is_number() == self.time.is_number()).ok_or_else(|| {
                exec_datafusion_err!(
                    "time_from and time_to hold {}, but the axis holds {}: cast them",
                    given.data_type(),
                    self.time.data_type()
                )
            })?;
        let on_axis = |tick| {
            self.time.convert(tick, &source, self.time.zone()).unwrap_or(if tick > 0 {
                OPEN
            } else {
                Tick::MIN
            })
        };
        Ok(source.ticks(given)?.iter().map(|tick| tick.map_or(unlimited, on_axis)).collect())
    }
}

impl BatchMap for Probes {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.output.schema())
    }

    fn map(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let [key_from, key_to, time_from, time_to] = self.limits.map(|column| batch.column(column));
        let spans = self.times(time_from, Tick::MIN)?.into_iter().zip(self.times(time_to, OPEN)?);
        let built = self.index.at(&self.table, &self.pool)?;
        let (times, is_empty): (Vec<_>, Vec<_>) =
            spans.map(|(from, to)| ([to.saturating_sub(1), from], from >= to)).unzip();
        let mut sums =
            built.sums(&self.table, &[self.keys(key_from)?, self.keys(key_to)?], &times)?;
        sums.iter_mut()
            .zip(is_empty)
            .filter(|(_, is_empty)| *is_empty)
            .for_each(|(sums, _)| *sums = Default::default());
        self.output.batch(batch.num_rows(), |column| {
            match column.checked_sub(batch.num_columns()) {
                None => Ok(Arc::clone(batch.column(column))),
                Some(0) => {
                    Ok(Arc::new(Int64Array::from_iter_values(sums.iter().map(|sums| sums.rows()))))
                }
                Some(1) => Ok(built.unit.sums(&sums)),
                Some(_) => built.unit.averages(&sums),
            }
        })
    }
}

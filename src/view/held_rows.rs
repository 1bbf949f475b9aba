//! Rows in memory that stand in for a part of a plan, and pairs of such for what was gained and lost.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::MemTable;
use datafusion::common::{DFSchemaRef, Result, exec_err};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use datafusion_bitemporal_table::{RowBag, concat_batches, has_narrow_keys};

#[derive(Clone, Debug)]
pub(super) struct HeldRows {
    pub schema: DFSchemaRef,
    /// None is empty.
    pub batches: Vec<RecordBatch>,
}

/// What a result has gained, and what it has lost.
#[derive(Clone, Debug, Default)]
pub(super) struct Delta<T> {
    pub inserted: T,
    pub deleted: T,
}

fn with_schema(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), batch.columns().to_vec(), &options)?)
}

impl HeldRows {
    /// `batches`, with their columns named as in `schema`.
    pub fn new(
        schema: &DFSchemaRef,
        batches: impl IntoIterator<Item = RecordBatch>,
    ) -> Result<Self> {
        let batches = batches.into_iter().filter(|batch| batch.num_rows() > 0);
        let batches = batches.map(|batch| with_schema(&batch, schema.inner()));
        Ok(Self { schema: Arc::clone(schema), batches: batches.collect::<Result<_>>()? })
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    pub fn len(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    /// A scan of them. Its columns keep their qualifiers, so that the plan above needs no change.
    pub fn plan(&self) -> Result<LogicalPlan> {
        let (schema, mut batches) = (Arc::clone(self.schema.inner()), self.batches.clone());
        // A join would put them together with Arrow's function, which can panic on these.
        if batches.len() > 1 && schema.fields().iter().any(|it| has_narrow_keys(it.data_type())) {
            batches = vec![concat_batches(&schema, &batches)?];
        }
        let table = MemTable::try_new(schema, vec![batches])?;
        Ok(LogicalPlan::TableScan(TableScan {
            table_name: "held".into(),
            source: provider_as_source(Arc::new(table)),
            projection: None,
            projected_schema: Arc::clone(&self.schema),
            filters: Vec::new(),
            fetch: None,
            statistics_requests: Default::default(),
        }))
    }

    pub fn followed_by(mut self, more: &Self) -> Self {
        self.batches.extend_from_slice(&more.batches);
        self
    }

    /// Those for which `keep` gives true.
    pub fn filter(
        &self,
        mut keep: impl FnMut(&RecordBatch) -> Result<BooleanArray>,
    ) -> Result<Self> {
        let kept = self.batches.iter().map(|batch| Ok(filter_record_batch(batch, &keep(batch)?)?));
        Self::new(&self.schema, kept.collect::<Result<Vec<_>>>()?)
    }

    /// Those of its rows that `other` lacks, and those of `other` that it lacks. A row that is there
    /// twice counts twice.
    pub fn compared_with(&self, other: &Self) -> Result<Delta<Self>> {
        if self.is_empty() || other.is_empty() {
            return Ok(Delta { inserted: self.clone(), deleted: other.clone() });
        }
        let mut bag = RowBag::of(other.schema.inner(), &other.batches)?;
        let inserted = self.filter(|batch| bag.take_out(batch))?;
        Ok(Delta { inserted, deleted: other.filter_all(&bag.remaining())? })
    }

    /// Those at which `mask`, which is over them all, is true.
    pub fn filter_all(&self, mask: &BooleanArray) -> Result<Self> {
        let mut done = 0;
        self.filter(|batch| {
            done += batch.num_rows();
            Ok(mask.slice(done - batch.num_rows(), batch.num_rows()))
        })
    }

    /// Its rows less those of `part`, all of which it must have.
    pub fn without(&self, part: &Self) -> Result<Self> {
        match self.compared_with(part)? {
            rest if rest.deleted.is_empty() => Ok(rest.inserted),
            _ => exec_err!("a part of the query gave other rows when it was run again"),
        }
    }
}

impl Delta<HeldRows> {
    pub fn is_empty(&self) -> bool {
        self.inserted.is_empty() && self.deleted.is_empty()
    }

    /// Itself without the rows that are of both signs. So a change to a column that nothing reads goes no further.
    pub fn net(&self) -> Result<Self> {
        self.inserted.compared_with(&self.deleted)
    }

    /// The rows of both signs.
    pub fn all(&self) -> HeldRows {
        self.inserted.clone().followed_by(&self.deleted)
    }

    pub fn filter(&self, keep: impl Fn(&RecordBatch) -> Result<BooleanArray>) -> Result<Self> {
        Ok(Self { inserted: self.inserted.filter(&keep)?, deleted: self.deleted.filter(&keep)? })
    }

    /// What `rows` were before it.
    pub fn undone_in(&self, rows: &HeldRows) -> Result<HeldRows> {
        Ok(rows.without(&self.inserted)?.followed_by(&self.deleted))
    }
}

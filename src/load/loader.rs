//! Takes batches as the user has them, and indexes them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion_bitemporal_table::{BatchCounter, batch_bytes};
use futures::{Stream, StreamExt, TryStreamExt};

use super::casts::Casts;
use super::derive::{Derivation, warn_of_feed};
use super::end_sample::EndSample;
use super::envelope::Envelope;
use super::layout::{check_periods, layouts};
use super::open_ends::GreatestEnds;
use super::partitioner::{Loaded, Partitioner};
use super::system_columns::SystemColumns;
use super::validity::Validity;
use super::{TableOptions, blocking, reserve};

pub(crate) struct Loader {
    intake: BatchPreparation,
    derivation: Option<Derivation>,
    partitioner: Partitioner,
    /// The batches that wait for their ends to be derived.
    waiting: MemoryReservation,
}

/// What is done to each batch on its own.
struct BatchPreparation {
    envelope: Option<Envelope>,
    system_columns: Option<SystemColumns>,
    casts: Casts,
    sample: EndSample,
    /// The check of each row's periods. Indexing makes the same one, so this is only for when that is
    /// too late.
    validity: Option<Validity>,
}

impl BatchPreparation {
    fn take(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let events = self.envelope.as_mut().map(|it| it.apply(batch)).transpose()?;
        let batch = events.as_ref().unwrap_or(batch);
        let batch = match &self.system_columns {
            Some(columns) => self.casts.apply(&columns.apply(batch)?)?,
            None => self.casts.apply(batch)?,
        };
        self.sample.add(&batch)?;
        match &mut self.validity {
            Some(validity) => validity.check(batch),
            None => Ok(batch),
        }
    }

    fn warn(self) {
        self.validity.inspect(Validity::warn_of_skipped_rows);
        self.envelope.inspect(Envelope::warn);
        self.sample.warn();
    }
}

/// A function that counts each batch as waiting.
fn hold(memory: &MemoryReservation) -> impl FnMut(Result<RecordBatch>) -> Result<RecordBatch> {
    let mut counter = BatchCounter::default();
    move |batch| batch.and_then(|batch| reserve(memory, counter.add(&batch)).map(|()| batch))
}

/// Hands `batch` on to be counted elsewhere.
pub(super) fn release(memory: &MemoryReservation, batch: RecordBatch) -> Result<RecordBatch> {
    memory.shrink(batch_bytes(&batch).min(memory.size()));
    Ok(batch)
}

impl Loader {
    pub fn new(
        schema: SchemaRef,
        options: &TableOptions,
        pool: &Arc<dyn MemoryPool>,
    ) -> Result<Self> {
        let mut options = options.clone();
        let envelope =
            options.is_debezium.then(|| Envelope::new(&schema, &mut options)).transpose()?;
        let schema = envelope.as_ref().map_or(schema, |it| Arc::clone(&it.schema));
        if options.operation.is_none()
            && options.periods.system.iter().all(|it| it.names()[1].is_none())
        {
            warn_of_feed(&schema);
        }
        let system_columns =
            options.versioned.then(|| SystemColumns::new(&schema, &mut options)).transpose()?;
        let schema = system_columns.as_ref().map_or(schema, |added| Arc::clone(&added.schema));
        let options = &options;
        check_periods(options)?;
        let casts = Casts::new(schema, options)?;
        let derivation = Derivation::new(&casts.schema, options)?;
        let (stored, whole) =
            derivation.as_ref().map_or((&casts.schema, options), |it| (&it.schema, &it.options));
        let (layouts, open_ends) = (layouts(stored, whole)?, GreatestEnds::new(stored, whole)?);
        let validity = (options.skip_invalid || derivation.is_some())
            .then(|| {
                let operation = derivation.as_ref().and_then(Derivation::operation_column);
                Validity::new(&casts.schema, options, operation)
            })
            .transpose()?;
        let sample = EndSample::new(&casts.schema, options)?;
        let memory = MemoryConsumer::new("BitemporalTable").register(pool);
        // Deriving ends makes batches of our own.
        let in_place = options.in_place && derivation.is_none();
        Ok(Self {
            intake: BatchPreparation { envelope, system_columns, casts, sample, validity },
            derivation,
            waiting: memory.new_empty(),
            partitioner: Partitioner::new(layouts, open_ends, in_place, memory),
        })
    }

    pub fn load(self, batches: impl IntoIterator<Item = RecordBatch>) -> Result<Loaded> {
        let Self { mut intake, derivation, partitioner, waiting } = self;
        let batches = batches.into_iter().map(|batch| intake.take(&batch));
        let table = match derivation {
            Some(derivation) => {
                let all = batches.map(hold(&waiting)).collect::<Result<_>>()?;
                partitioner.load(
                    derivation
                        .apply(all, &waiting)?
                        .into_iter()
                        .map(|batch| release(&waiting, batch)),
                )?
            }
            None => partitioner.load(batches)?,
        };
        intake.warn();
        Ok(table)
    }

    pub async fn load_stream(
        self,
        batches: impl Stream<Item = Result<RecordBatch>> + Send,
    ) -> Result<Loaded> {
        let Self { mut intake, derivation, partitioner, waiting } = self;
        let batches = batches.map(|batch| intake.take(&batch?));
        let table = match derivation {
            Some(derivation) => {
                let all = batches.map(hold(&waiting)).try_collect().await?;
                let (derived, waiting) =
                    blocking(move || Ok((derivation.apply(all, &waiting)?, waiting))).await?;
                partitioner
                    .load_stream(
                        futures::stream::iter(derived).map(|batch| release(&waiting, batch)),
                    )
                    .await?
            }
            None => partitioner.load_stream(batches).await?,
        };
        intake.warn();
        Ok(table)
    }
}

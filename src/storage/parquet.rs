//! Turns a batch into the bytes of a Parquet file, and back.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchReader, make_comparator, new_null_array};
use arrow::compute::{SortOptions, concat_batches};
use arrow::datatypes::{DataType, Field, FieldRef, IntervalUnit, Schema, SchemaRef};
use bytes::Bytes;
use datafusion::catalog::Session;
use datafusion::common::{Result, exec_datafusion_err, exec_err, plan_err};
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use datafusion::parquet::arrow::{ArrowWriter, ProjectionMask};
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};
use datafusion::parquet::schema::types::ColumnPath;
use datafusion_bitemporal_table::has_leaf;
use object_store::{ObjectMeta, ObjectStore};

use super::types::{convert, map_types, with_readable_dictionaries, written_type};

fn writer(schema: SchemaRef, properties: WriterPropertiesBuilder) -> Result<ArrowWriter<Vec<u8>>> {
    let properties = properties.set_compression(Compression::SNAPPY).build();
    Ok(ArrowWriter::try_new(Vec::new(), schema, Some(properties))?)
}

/// A file of no rows, which keeps the columns' own types.
pub(super) fn encode_schema(schema: SchemaRef) -> Result<Bytes> {
    Ok(writer(schema, WriterProperties::builder())?.into_inner()?.into())
}

pub(super) fn decode_schema(bytes: &Bytes) -> Result<SchemaRef> {
    Ok(Arc::clone(ArrowReaderMetadata::load(bytes, ArrowReaderOptions::new())?.schema()))
}

/// A file that [`decode`] and [`restore`] turn into `batch` again, or an error. Any row IDs are in
/// the column at `ids`.
pub(super) fn encode(batch: &RecordBatch, ids: Option<usize>) -> Result<Bytes> {
    let mut properties = WriterProperties::builder();
    if let Some(ids) = ids {
        // They rise and never repeat, so their differences are small and a dictionary is wasted work.
        let path = ColumnPath::from(batch.schema_ref().field(ids).name().as_str());
        properties = properties
            .set_column_dictionary_enabled(path.clone(), false)
            .set_column_encoding(path, Encoding::DELTA_BINARY_PACKED);
    }
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for (field, values) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        // Seconds that overflow milliseconds stay seconds.
        let values = convert(values, &written_type(field.data_type()))
            .or_else(|_| convert(values, &with_readable_dictionaries(field.data_type())))?;
        fields.push(Field::clone(field).with_data_type(values.data_type().clone()));
        columns.push(values);
    }
    let schema = Arc::new(Schema::new_with_metadata(fields, batch.schema_ref().metadata().clone()));
    let (mut writer, batch) =
        (writer(Arc::clone(&schema), properties)?, RecordBatch::try_new(schema, columns)?);
    writer.write(&batch)?;
    let bytes = writer.into_inner()?.into();
    check_reads_back(&bytes, &batch)?;
    Ok(bytes)
}

/// Reads back the columns that might hold a value that the writer takes but cannot keep, such as a
/// decimal with more digits than its type has. The writer says nothing of those.
fn check_reads_back(bytes: &Bytes, written: &RecordBatch) -> Result<()> {
    for (column, field) in written.schema_ref().fields().iter().enumerate() {
        let data_type = field.data_type();
        if !(data_type.is_nested()
            || data_type.is_decimal()
            || matches!(data_type, DataType::Dictionary(..)))
        {
            continue;
        }
        let is_same = |back: &RecordBatch| are_equal(back.column(0), written.column(column));
        let cause = match decode(bytes.clone(), written.num_rows(), Some(&[column])) {
            Ok(back) if is_same(&back)? => continue,
            Ok(_) => "a value does not fit the type".into(),
            Err(error) => error.message().into_owned(),
        };
        return exec_err!(
            "column \"{}\" would not come back from Parquet as it is, so nothing was stored: \
             cast it to a type that holds its values. It holds {data_type}, and {cause}",
            field.name()
        );
    }
    Ok(())
}

/// Whether two columns of one type have the same values, however their dictionaries spell NULL.
fn are_equal(a: &ArrayRef, b: &ArrayRef) -> Result<bool> {
    let compare = make_comparator(a, b, SortOptions::default())?;
    Ok(a.len() == b.len() && (a == b || (0..a.len()).all(|row| compare(row, row).is_eq())))
}

/// The rows of a file that has `rows` of them, in the types in which they were written. `columns`,
/// if given, are in order.
pub(super) fn decode(bytes: Bytes, rows: usize, columns: Option<&[usize]>) -> Result<RecordBatch> {
    let footer = ArrowReaderMetadata::load(&bytes, ArrowReaderOptions::new())?;
    // The first release wrote dictionaries with their own keys.
    let readable = Arc::new(map_types(footer.schema(), with_readable_dictionaries));
    let options = ArrowReaderOptions::new().with_schema(readable);
    let footer = ArrowReaderMetadata::try_new(Arc::clone(footer.metadata()), options)?;
    let columns = columns.map_or_else(ProjectionMask::all, |columns| {
        let count = footer.schema().fields().len();
        ProjectionMask::roots(
            footer.parquet_schema(),
            columns.iter().copied().filter(|&it| it < count),
        )
    });
    let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(bytes, footer);
    let reader = reader.with_projection(columns).with_batch_size(rows.max(1)).build()?;
    let schema = reader.schema();
    Ok(concat_batches(&schema, &reader.collect::<Result<Vec<_>, _>>()?)?)
}

/// A file's footer. It takes no request if the session has just found the file's schema.
pub(crate) async fn cached_footer(
    session: &dyn Session,
    store: &dyn ObjectStore,
    file: &ObjectMeta,
) -> Result<Arc<ParquetMetaData>> {
    let cache = session.runtime_env().cache_manager.get_file_metadata_cache();
    DFParquetMetadata::new(store, file).with_file_metadata_cache(Some(cache)).fetch_metadata().await
}

/// What [`decode`] gave, in the columns' own types.
pub(super) fn restore(decoded: &RecordBatch, schema: SchemaRef) -> Result<RecordBatch> {
    let column = |(place, field): (usize, &FieldRef)| {
        let is_it = |values: &&ArrayRef| {
            written_type(values.data_type()) == written_type(field.data_type())
        };
        let values = decoded.columns().get(place).filter(is_it);
        let values = values.ok_or_else(|| exec_datafusion_err!("it lacks the column {field}"))?;
        convert(values, field.data_type())
    };
    let columns = schema.fields().iter().enumerate().map(column).collect::<Result<_>>()?;
    Ok(RecordBatch::try_new(schema, columns)?)
}

/// Refuses a column that a stored table could not give back in its own type.
pub(super) fn check_storable(field: &FieldRef) -> Result<()> {
    let comes_back = || -> Result<bool> {
        let schema = Arc::new(Schema::new(vec![Field::clone(field).with_nullable(true)]));
        if decode_schema(&encode_schema(Arc::clone(&schema))?)?.field(0).data_type()
            != field.data_type()
        {
            return Ok(false);
        }
        let null =
            RecordBatch::try_new(Arc::clone(&schema), vec![new_null_array(field.data_type(), 1)])?;
        restore(&decode(encode(&null, None)?, 1, None)?, schema).map(|_| true)
    };
    check_writable(field)?;
    if comes_back().unwrap_or(false) { Ok(()) } else { cannot_store(field) }
}

/// Refuses a column on which Arrow's writer would panic, or fail only when it met a value.
pub(crate) fn check_writable(field: &FieldRef) -> Result<()> {
    if has_leaf(field.data_type(), &has_no_parquet_form) { cannot_store(field) } else { Ok(()) }
}

fn has_no_parquet_form(leaf: &DataType) -> bool {
    use DataType::*;
    match leaf {
        Union(..) | Interval(IntervalUnit::MonthDayNano) | FixedSizeBinary(0) => true,
        Dictionary(_, values) => {
            values.is_nested() || matches!(**values, Dictionary(..)) || has_no_parquet_form(values)
        }
        RunEndEncoded(_, values) => has_leaf(values.data_type(), &has_no_parquet_form),
        _ => false,
    }
}

fn cannot_store(field: &Field) -> Result<()> {
    plan_err!(
        "column \"{}\" holds {}, which Parquet cannot store: cast it, or keep the table in memory",
        field.name(),
        field.data_type()
    )
}

//! The messages for tables, their values and their files.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use chrono::{DateTime, Utc};
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::TaskContext;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion_bitemporal::internal::{
    Commit, Files, LoadSpec, ParquetFiles, PartitionName, PartitionSource, RowFile, RowGroups,
};
use datafusion_bitemporal_index::{Bounds, PerAxis, Region, Tick, Tuning};
use datafusion_bitemporal_table::{
    AxisMinMax, Layout, PartitionMetadata, PartitionStats, PeriodColumns,
};
use datafusion_proto::protobuf;
use object_store::ObjectMeta;
use object_store::path::Path;

use super::proto::{MessageOf, Proto, message, one_of, own_message, sent_as, unreadable};
use crate::profile::PartitionProfile;

own_message!(protobuf::Schema, protobuf::ArrowType, protobuf::ScalarValue);
sent_as!(Schema => protobuf::Schema, |schema| Ok(schema.try_into()?), |sent, _| Ok(Self::try_from(&sent)?));
sent_as!(DataType => protobuf::ArrowType, |it| Ok(it.try_into()?), |sent, _| Ok(Self::try_from(&sent)?));

message!(
    /// The type goes too, as `datafusion-proto` widens a `Float16`.
    struct TypedValue {
        value: protobuf::ScalarValue,
        data_type: DataType,
    }
);
sent_as!(ScalarValue => TypedValue,
|value| Ok(TypedValue { value: value.try_into()?, data_type: value.data_type() }),
|TypedValue { value, data_type }, _| {
    let value = Self::try_from(&value)?;
    if value.data_type() == data_type { Ok(value) } else { value.cast_to(&data_type) }
});

/// For types that have a JSON form already.
macro_rules! as_json {
    ($($type:ty),*) => {$(
        sent_as!($type => String,
            |value| serde_json::to_string(value).map_err(|_| unreadable()),
            |text, _| serde_json::from_str(&text).map_err(|_| unreadable()));
    )*};
}

as_json!(Commit, RowFile, BTreeMap<String, String>);

message!(Tuning { bucket_rows: usize, checkpoint_interval: usize });
message!(Layout {
    stored: SchemaRef,
    periods: PerAxis<Option<PeriodColumns>>,
    key: Vec<usize>,
    period_name: String,
    history: bool,
    tuning: Tuning,
    partition_rows: usize,
} without { unique });
message!(AxisMinMax { last_end: Tick, last_end_rows: usize, others: Bounds });
message!(PartitionStats {
    rows: usize,
    data_bytes: usize,
    ids: [u64; 2],
    extent: Region,
    times: PerAxis<AxisMinMax>,
    has_sentinels: PerAxis<bool>,
    has_timeless_rows: bool,
});

sent_as!(ObjectStoreUrl => String, |url| Ok(url.to_string()), |url, _| Self::parse(url));
sent_as!(Path => String, |path| Ok(path.to_string()), |path, _| Ok(Self::parse(path)?));
sent_as!(DateTime<Utc> => i64,
    |time| Ok(time.timestamp_micros()),
    |micros, _| Self::from_timestamp_micros(micros).ok_or_else(unreadable));
message!(ObjectMeta {
    location: Path,
    last_modified: DateTime<Utc>,
    size: u64,
    e_tag: Option<String>,
    version: Option<String>,
});
message!(Range<usize> { start: usize, end: usize });
message!(Range<u64> { start: u64, end: u64 });
// The coordinator has pruned by bounds of its own.
message!(PartitionMetadata { rows: usize, bytes: usize, ids: Range<u64> } without { extents, key_bounds });
message!(RowGroups {
    store: ObjectStoreUrl,
    file: ObjectMeta,
    groups: Range<usize>,
    groups_in_file: usize,
    digest: u64,
    metadata: PartitionMetadata,
    folder_values: Vec<ScalarValue>,
});
message!(ParquetFiles {
    options: BTreeMap<String, String>,
    in_files: SchemaRef,
    columns: SchemaRef,
    declared: SchemaRef,
});
one_of!(Files { parquet: Parquet(Arc<ParquetFiles>), stored: Stored(Arc<Commit>) });
one_of!(PartitionSource { row_groups: RowGroups(RowGroups), row_file: RowFile(RowFile) });
message!(LoadSpec { table: u64, layouts: Vec<Arc<Layout>>, files: Files });
message!(PartitionName { file: String, first_group: usize });
message!(PartitionProfile {
    name: PartitionName,
    partition_stats: Vec<PartitionStats>,
    null_counts: Vec<usize>,
});

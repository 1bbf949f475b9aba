//! The wire form of tables, their files and their times.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use chrono::{DateTime, Utc};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion_bitemporal::internal::{Commit, ParquetFiles, RowFile, RowGroups};
use datafusion_bitemporal_index::{
    AxisPath, Bounds, Closed, Endpoint, EvenTrack, Match, Path, PerAxis, Region, Track, Tuning,
};
use datafusion_bitemporal_table::{
    AxisMinMax, CalendarTrack, Layout, Length, PartitionStats, PeriodColumns, TimeType, Zone,
};
use datafusion_proto::protobuf;
use object_store::ObjectMeta;
use prost::Message;

use super::wire::{Decoder, Wire, put, put_bytes, record, through, unreadable, variants};
use crate::table_partitions::{Files, LoadSpec, PartitionName, PartitionProfile, PartitionSource};

/// Sends one of DataFusion's types as `datafusion-proto` does.
macro_rules! as_protobuf {
    ($($type:ty => $message:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) -> Result<()> {
                put_bytes(&<$message>::try_from(self)?.encode_to_vec(), out)
            }

            fn get(input: &mut Decoder) -> Result<Self> {
                let message = <$message>::decode(input.get_bytes()?).map_err(|_| unreadable())?;
                Ok(Self::try_from(&message)?)
            }
        }
    )*};
}

as_protobuf!(Schema => protobuf::Schema, DataType => protobuf::ArrowType);

/// The type goes too, as `datafusion-proto` widens a `Float16`.
impl Wire for ScalarValue {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        put_bytes(&protobuf::ScalarValue::try_from(self)?.encode_to_vec(), out)?;
        self.data_type().put(out)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        let message =
            protobuf::ScalarValue::decode(input.get_bytes()?).map_err(|_| unreadable())?;
        let (value, data_type) = (Self::try_from(&message)?, input.get()?);
        if value.data_type() == data_type { Ok(value) } else { value.cast_to(&data_type) }
    }
}

/// Sends a part of the commit log as the log has it.
macro_rules! as_json {
    ($($type:ty),*) => {$(
        through!($type => Option<String>,
            |value| serde_json::to_string(value).ok(),
            |text| serde_json::from_str(&text?).ok());
    )*};
}

as_json!(Commit, RowFile);

impl<T: Wire> Wire for PerAxis<T> {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        put!(out; self.system, self.application)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        Ok(Self { system: input.get()?, application: input.get()? })
    }
}

record!(Bounds { min, max });
through!(Region => [Bounds; 4],
    |region| Endpoint::ALL.map(|endpoint| region[endpoint]),
    |bounds| Some(Region::from_fn(|endpoint| bounds[endpoint as usize])));
through!(Zone => Option<String>,
    |zone| (!zone.is_default()).then(|| zone.name().to_string()),
    |name| name.map_or(Some(Zone::default()), |name| name.parse().ok()));
record!(Length { months, days, ticks });

impl Wire for TimeType {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        put!(out; self.data_type(), self.zone(), self.open_from())
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        let time = Self::new(&input.get()?)?.ok_or_else(unreadable)?;
        Ok(time.with_zone(Some(input.get()?)).with_open_end(input.get()?))
    }
}

record!(EvenTrack { start, range, start_slide, end_slide, axis });
record!(CalendarTrack { time, zone, start, range, start_slide, end_slide, month_end });

impl Wire for Arc<dyn Track> {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        let track: &dyn Any = self.as_ref();
        match (track.downcast_ref::<EvenTrack>(), track.downcast_ref::<CalendarTrack>()) {
            (Some(even), _) => put!(out; true, even),
            (_, Some(calendar)) => put!(out; false, calendar),
            _ => internal_err!("this window cannot be sent to a worker"),
        }
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        Ok(match input.get()? {
            true => Arc::new(input.get::<EvenTrack>()?),
            false => Arc::new(input.get::<CalendarTrack>()?),
        })
    }
}

variants!(Closed { 0 => Both, 1 => Left, 2 => Right });
variants!(Match { 0 => AtEnd, 1 => Overlaps, 2 => Starts, 3 => Ends, 4 => Covers });
variants!(AxisPath { 0 => All, 1 => Current, 2 => Sliding { track, closed, matches } });
record!(Path { axes, ratio, steps });

record!(PeriodColumns { columns, types, time, inclusive_end });
record!(Tuning { bucket_rows, checkpoint_interval });
record!(
    Layout { stored, periods, key, period_name, history, tuning, partition_rows },
    without { unique }
);
record!(AxisMinMax { last_end, last_end_rows, others });
record!(PartitionStats { rows, data_bytes, ids, extent, times, has_sentinels, has_timeless_rows });

through!(ObjectStoreUrl => String, |url| url.to_string(), |url| ObjectStoreUrl::parse(url).ok());
through!(object_store::path::Path => String, |path| path.to_string(), |path| Self::parse(path).ok());
through!(DateTime<Utc> => i64, DateTime::timestamp_micros, DateTime::from_timestamp_micros);
record!(ObjectMeta { location, last_modified, size, e_tag, version });
record!(RowGroups { store, file, groups, groups_in_file, first_row_id, folder_values });
record!(ParquetFiles { options, in_files, columns, declared });
variants!(Files { 0 => Parquet(files), 1 => Stored(commit) });
variants!(PartitionSource { 0 => RowGroups(groups), 1 => RowFile(file) });
record!(LoadSpec { table, layouts, files });
record!(PartitionName { file, first_group });
record!(PartitionProfile { name, partition_stats, null_counts });

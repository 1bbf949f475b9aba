//! Reads a snapshot's partitions, whether they are resident or fetched on demand.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion_bitemporal_index::{Axis, Bounds, EarliestTimes, PerAxis, Region, Tick};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::snapshot::FilePartitions;
use crate::{
    AxisMinMax, FetchRequest, FilePartition, Partition, PartitionStats, Rows, Snapshot, spawn,
};

/// A partition, or `None` for one that has no wanted row and so was not fetched.
pub type FetchedPartitions = BoxStream<'static, Result<Option<Arc<Partition>>>>;

impl FilePartitions {
    async fn times(&self) -> Result<Vec<PerAxis<AxisMinMax>>> {
        let period = self.period;
        let each = stream::iter(self.all.to_vec()).map(move |it| spawn(it.times(period))).boxed();
        each.buffered(rayon::current_num_threads()).try_collect().await
    }
}

impl Snapshot {
    /// The partitions at these `places`, in order, each with what `request` asks for at least. Up to
    /// `at_once` are fetched ahead of need.
    pub fn fetch(
        &self,
        places: impl IntoIterator<Item = usize>,
        request: FetchRequest,
        at_once: usize,
    ) -> FetchedPartitions {
        let places = places.into_iter();
        match &self.files {
            Some(FilePartitions { all, period }) => FilePartition::fetch_all(
                places.map(|at| Arc::clone(&all[at])).collect(),
                *period,
                request,
                at_once,
            ),
            None => {
                let own: Vec<_> =
                    places.map(|at| Ok(Some(Arc::clone(&self.partitions()[at])))).collect();
                stream::iter(own).boxed()
            }
        }
    }

    /// How many partitions it has, wherever they are.
    pub fn partition_count(&self) -> usize {
        let elsewhere = self.remote().map_or(0, |remote| remote.partitions.len());
        self.partitions().len() + elsewhere + self.files.as_ref().map_or(0, |files| files.all.len())
    }

    /// A request for every stored column.
    pub(crate) fn whole_rows(&self) -> FetchRequest {
        FetchRequest {
            columns: (0..self.layout().row_id_column()).collect(),
            ..FetchRequest::default()
        }
    }

    /// The first and last finite times on each axis, among rows with no empty period.
    pub async fn read_times(&self) -> Result<PerAxis<Bounds>> {
        let Some(files) = &self.files else { return Ok(PerAxis::from_fn(|axis| self.times(axis))) };
        let each = files.times().await?;
        Ok(PerAxis::from_fn(|axis| {
            each.iter().fold(Bounds::EMPTY, |all, it| all.hull(it[axis].all()))
        }))
    }

    /// Samples the partitions on demand that meet `region`, so that [`Self::estimate`] is close there.
    pub async fn sample(&self, region: &Region) -> Result<()> {
        let Some(FilePartitions { all, period }) = &self.files else { return Ok(()) };
        let meeting: Vec<_> =
            all.iter().filter(|it| it.stats(*period).extent.meets(region)).cloned().collect();
        let period = *period;
        let sample = move |partition: Arc<FilePartition>| {
            spawn(async move {
                partition.sample(period).await;
                Ok(())
            })
        };
        stream::iter(meeting)
            .map(sample)
            .boxed()
            .buffered(rayon::current_num_threads())
            .try_collect()
            .await
    }

    /// The first `limit` system times from `first` on at which rows start or end.
    pub async fn system_times(&self, first: Tick, limit: usize) -> Result<Vec<Tick>> {
        let bounds = match &self.files {
            Some(files) => files.times().await?,
            None => self.partitions().iter().map(|it| it.times).collect(),
        };
        let mut times = EarliestTimes::new(first, limit);
        let is_recent = |place: usize| bounds[place][Axis::System].all().max >= first;
        // The bounds leave out the rows with an empty period.
        let has_timeless = |place: usize| {
            self.files.as_ref().is_none_or(|it| it.all[place].has_timeless_rows(it.period))
        };
        let places: Vec<_> =
            (0..bounds.len()).filter(|&at| is_recent(at) || has_timeless(at)).collect();
        let request = FetchRequest {
            columns: self.layout().period_columns().collect(),
            ..FetchRequest::default()
        };
        let mut partitions =
            self.fetch(places.iter().copied(), request, 1).zip(stream::iter(places));
        while let Some((partition, place)) = partitions.next().await {
            let Some(partition) = partition? else { continue };
            let rows = match partition.has_time_index() {
                true => partition.timeless().to_vec(),
                false => (0..partition.rows() as u32).collect(),
            };
            if is_recent(place) {
                partition.index.offer_system_times(&mut times);
            }
            if !rows.is_empty() {
                for period in partition.periods(&rows.into())?.0.system.iter().flatten() {
                    times.offer(period.from);
                    times.offer(period.to);
                }
            }
        }
        Ok(times.into_times())
    }

    /// The rows with the IDs in `ids`, a partition at a time.
    pub fn read_rows(&self, ids: Range<u64>) -> BoxStream<'static, Result<Rows>> {
        self.read_columns(ids, self.whole_rows().columns)
    }

    /// Like [`Self::read_rows`], but any column that is not among `columns` may be a placeholder.
    pub fn read_columns(
        &self,
        ids: Range<u64>,
        columns: Vec<usize>,
    ) -> BoxStream<'static, Result<Rows>> {
        let meets =
            |(_, it): &(usize, PartitionStats)| it.ids[0] < ids.end && ids.start <= it.ids[1];
        let places = self.partition_stats().enumerate().filter(meets).map(|(place, _)| place);
        let partitions = self.fetch(places, FetchRequest { columns, ..FetchRequest::default() }, 2);
        let rows = move |partition: Option<Arc<Partition>>| {
            let rows = partition.map(|it| it.contents(&ids)).transpose();
            std::future::ready(rows.map(|rows| rows.filter(|rows| !rows.is_empty())))
        };
        partitions.try_filter_map(rows).boxed()
    }
}

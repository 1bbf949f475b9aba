//! The rows whose application periods start and end at about the same times.

mod changes;

use std::sync::Arc;

use crate::order::order_by;
use crate::packed::PackedTicks;
use crate::select::{BucketSelection, Position};
use crate::timeline::SystemTimeline;
use crate::{
    Axis, Bounds, ByteReader, EarliestTimes, Endpoint, FixedWidth, OPEN, PerAxis, Period, Region,
    Tick, write_list,
};

/// How many buckets make a [`BucketRange`](crate::BucketRange).
pub(crate) const BUCKETS_PER_RANGE: usize = 16;

/// A row with its periods.
#[derive(Clone, Copy)]
pub(crate) struct RowWithPeriods {
    pub periods: PerAxis<Period>,
    pub row: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct Bucket {
    /// The least region that holds every row.
    pub extent: Region,
    rows: Arc<[u32]>,
    application_from: PackedTicks,
    application_to: PackedTicks,
    timeline: SystemTimeline,
}

/// Where a bucket is in a sweep.
#[derive(Clone, Copy)]
pub(crate) struct Neighbourhood<'a> {
    pub first_slot: u32,
    /// The bucket that is swept after it.
    pub next: Option<&'a Bucket>,
}

impl Bucket {
    pub fn new(rows: &[RowWithPeriods], checkpoint_interval: usize) -> Self {
        let extent = rows.iter().fold(Region::EMPTY, |extent, it| {
            Region::from_fn(|e| extent[e].hull(Bounds::exactly(e.read(&it.periods))))
        });
        let recorded: Vec<Tick> = rows.iter().map(|it| it.periods.system.from).collect();
        let order = order_by(&recorded, extent[Endpoint::SystemFrom]);
        let in_order = || order.iter().map(|&at| &rows[usize::from(at)]);
        let columns: [Vec<Tick>; 4] = [
            in_order().map(|it| it.periods.system.from).collect(),
            in_order().map(|it| it.periods.system.to).collect(),
            in_order().map(|it| it.periods.application.from).collect(),
            in_order().map(|it| it.periods.application.to).collect(),
        ];
        let [system_from, system_to, application_from, application_to] = &columns;
        Self {
            extent,
            rows: in_order().map(|it| it.row).collect(),
            application_from: PackedTicks::new(application_from, extent[Endpoint::ApplicationFrom]),
            application_to: PackedTicks::new(application_to, extent[Endpoint::ApplicationTo]),
            timeline: SystemTimeline::new(system_from, system_to, &extent, checkpoint_interval),
        }
    }

    /// The bucket with the rows closed that `end_of` has a time for. It shares all else.
    pub fn with_ends(
        &self,
        end_of: impl Fn(u32) -> Option<Tick>,
        checkpoint_interval: usize,
    ) -> Self {
        let mut extent = self.extent;
        let end_at = |at: Position| end_of(self.rows[usize::from(at)]);
        let timeline = self.timeline.with_ends(end_at, &mut extent, checkpoint_interval);
        Self { extent, timeline, ..self.clone() }
    }

    fn column(&self, endpoint: Endpoint) -> &PackedTicks {
        match endpoint {
            Endpoint::SystemFrom => &self.timeline.from,
            Endpoint::SystemTo => &self.timeline.to,
            Endpoint::ApplicationFrom => &self.application_from,
            Endpoint::ApplicationTo => &self.application_to,
        }
    }

    /// Drops the `positions` whose `endpoints` are outside `region`. It does not read a column
    /// whose extent is wholly inside.
    fn restrict(&self, region: &Region, endpoints: &[Endpoint], positions: &mut Vec<Position>) {
        for &endpoint in endpoints {
            if !positions.is_empty() && !region[endpoint].covers(self.extent[endpoint]) {
                self.column(endpoint).retain(positions, region[endpoint]);
            }
        }
    }

    fn select(&self, region: &Region, selection: &mut BucketSelection) {
        self.timeline.select(&self.extent, region, selection);
        self.restrict(region, &Endpoint::of(Axis::Application), &mut selection.positions);
    }

    /// About what share of its rows have their application times in `region`, which it meets.
    pub fn share_in(&self, region: &Region) -> f64 {
        /// Times may crowd into the part that is wanted.
        const LEAST_SHARE: f64 = 0.25;
        let ticks = |bounds: Bounds| bounds.max.abs_diff(bounds.min) as f64 + 1.0;
        let share = |endpoint: Endpoint| match self.extent[endpoint] {
            Bounds { max: OPEN, .. } => 1.0,
            all => ticks(all.intersect(region[endpoint])) / ticks(all),
        };
        Endpoint::of(Axis::Application).map(share).iter().product::<f64>().max(LEAST_SHARE)
    }

    /// About how many of its rows have their system times in `region`.
    pub fn estimate(&self, region: &Region) -> usize {
        self.timeline.estimate(&self.extent, region)
    }

    /// The row at each position.
    pub fn rows(&self) -> &[u32] {
        &self.rows
    }

    /// Appends the rows in `region`.
    pub fn rows_in(&self, region: &Region, selection: &mut BucketSelection, found: &mut Vec<u32>) {
        self.select(region, selection);
        let rows = &*self.rows;
        found.extend(selection.positions.iter().map(|&at| rows[usize::from(at)]));
    }

    /// Appends the slots of the rows in `region`. Its own slots begin at `first_slot`.
    pub fn slots_in(
        &self,
        region: &Region,
        first_slot: u32,
        selection: &mut BucketSelection,
        found: &mut Vec<u32>,
    ) {
        self.select(region, selection);
        found.extend(selection.positions.iter().map(|&at| first_slot + u32::from(at)));
    }

    pub fn offer_system_times(&self, times: &mut EarliestTimes) {
        self.timeline.offer_times(&self.extent, times);
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.heap_bytes() + size_of::<Self>());
        self.extent.write(&mut out);
        write_list(&self.rows, &mut out);
        self.application_from.write(&mut out);
        self.application_to.write(&mut out);
        self.timeline.write(&mut out);
        out
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let input = &mut ByteReader(bytes);
        Some(Self {
            extent: input.word()?,
            rows: input.list()?,
            application_from: PackedTicks::read(input)?,
            application_to: PackedTicks::read(input)?,
            timeline: SystemTimeline::read(input)?,
        })
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.rows)
            + self.application_from.heap_bytes()
            + self.application_to.heap_bytes()
            + self.timeline.heap_bytes()
    }
}

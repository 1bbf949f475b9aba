//! A bucket's system timeline: its events in order, with checkpoints to replay them from.

use std::convert::identity;
use std::ops::Range;
use std::sync::Arc;

use roaring::RoaringBitmap;

use crate::packed::PackedTicks;
use crate::select::{BucketSelection, Position, keep};
use crate::version_map::{EventList, FiniteEvents, VersionMap};
use crate::{
    Axis, Bounds, ByteReader, EarliestTimes, Endpoint, FixedWidth, OPEN, Region, Tick, first_where,
    write_list,
};

/// Testing this many rows in sequence costs about as much as finding one in any other way.
const SCAN_ADVANTAGE: usize = 8;

/// A bucket's system-time events, with checkpoints of the visible rows.
///
/// The rows of a bucket are stored in the order in which they were recorded, so the list of start
/// events is just `0, 1, 2, ..`, and only the end events need a list.
#[derive(Clone, Debug)]
pub(crate) struct SystemTimeline {
    pub from: PackedTicks,
    pub to: PackedTicks,
    /// Every row, in the order of its end. Those still current come last.
    ends: Arc<[Position]>,
    /// The ends that are not open. The current rows follow, and so need no search.
    closed: FiniteEvents,
    start_versions: VersionMap,
    end_versions: VersionMap,
    checkpoints: Arc<[Checkpoint]>,
}

/// The rows that are visible after the first `started` starts and the first `ended` ends.
#[derive(Clone, Debug)]
struct Checkpoint {
    started: usize,
    ended: usize,
    count: usize,
    visible: RoaringBitmap,
}

impl SystemTimeline {
    /// Indexes system periods, given in the order of `from`.
    pub fn new(from: &[Tick], to: &[Tick], extent: &Region, checkpoint_interval: usize) -> Self {
        let ends = crate::order::order_by(to, extent[Endpoint::SystemTo]);
        Self {
            from: PackedTicks::new(from, extent[Endpoint::SystemFrom]),
            to: PackedTicks::new(to, extent[Endpoint::SystemTo]),
            closed: closed_ends(&ends, |at| to[at]),
            start_versions: VersionMap::new(from.iter().copied()),
            end_versions: VersionMap::new(ends.iter().map(|&at| to[usize::from(at)])),
            checkpoints: checkpoints(&[], |at| from[at], to, &ends, checkpoint_interval),
            ends: ends.into(),
        }
    }

    /// Appends an end event for each current row that `end_at` has a time for, and fits `extent` to
    /// the result. The checkpoints stand, unless a time is earlier than an end that is already here.
    pub fn with_ends(
        &self,
        end_at: impl Fn(Position) -> Option<Tick>,
        extent: &mut Region,
        checkpoint_interval: usize,
    ) -> Self {
        let current = Region::from_fn(|_| Bounds::exactly(OPEN));
        let (closed, current) = self.ends.split_at(self.ends_in(extent, &current).start);
        let (mut events, mut staying) = (Vec::new(), Vec::with_capacity(current.len()));
        for &at in current {
            match end_at(at) {
                Some(end) => events.push((end, at)),
                None => staying.push(at),
            }
        }
        if events.is_empty() {
            return self.clone();
        }
        events.sort_unstable_by_key(|&(end, _)| end);
        let mut to = self.to.ticks(self.ends.len());
        events.iter().for_each(|&(end, at)| to[usize::from(at)] = end);
        extent[Endpoint::SystemTo] = to.iter().copied().collect();
        if closed.last().is_some_and(|&last| to[usize::from(last)] > events[0].0) {
            return Self::new(&self.from.ticks(to.len()), &to, extent, checkpoint_interval);
        }
        let ends: Arc<[Position]> =
            closed.iter().copied().chain(events.iter().map(|&(_, at)| at)).chain(staying).collect();
        let from = |at| self.from.get(at);
        Self {
            to: PackedTicks::new(&to, extent[Endpoint::SystemTo]),
            closed: closed_ends(&ends, |at| to[at]),
            end_versions: VersionMap::new(ends.iter().map(|&at| to[usize::from(at)])),
            checkpoints: checkpoints(&self.checkpoints, from, &to, &ends, checkpoint_interval),
            ends,
            ..self.clone()
        }
    }

    fn start_events(&self, extent: &Region) -> EventList<'_, impl Fn(usize) -> Tick> {
        EventList {
            versions: &self.start_versions,
            len: self.ends.len(),
            finite: FiniteEvents { count: self.ends.len(), last: extent[Endpoint::SystemFrom].max },
            extent: extent[Endpoint::SystemFrom],
            time: |event| self.from.get(event),
        }
    }

    fn end_events(&self, extent: &Region) -> EventList<'_, impl Fn(usize) -> Tick> {
        EventList {
            versions: &self.end_versions,
            len: self.ends.len(),
            finite: self.closed,
            extent: extent[Endpoint::SystemTo],
            // A search reads over a dozen events, and a call for each adds a tenth to a short slide.
            time: identity(
                #[inline(always)]
                |event: usize| self.to.get(self.ends[event].into()),
            ),
        }
    }

    /// The rows whose start is in `region`.
    pub fn starts_in(&self, extent: &Region, region: &Region) -> Range<usize> {
        self.start_events(extent).within(region[Endpoint::SystemFrom])
    }

    fn ends_in(&self, extent: &Region, region: &Region) -> Range<usize> {
        self.end_events(extent).within(region[Endpoint::SystemTo])
    }

    /// The rows whose start is in `region`, if about one in `share` or more of them has its end there too.
    pub fn dense_starts(
        &self,
        extent: &Region,
        region: &Region,
        share: usize,
    ) -> Option<Range<usize>> {
        let starts = self.starts_in(extent, region);
        let ends = self.end_events(extent).roughly_within(region[Endpoint::SystemTo]);
        // The rows that have ended before the region mostly started before it, or in it.
        let visible = starts.end.saturating_sub(ends.start).min(ends.len());
        (visible * share >= starts.len()).then_some(starts)
    }

    /// Whether about one row in `share` or more has a system event in `hull` but not in `core`. It reads none.
    pub fn has_many_between(
        &self,
        extent: &Region,
        hull: &Region,
        core: &Region,
        share: usize,
    ) -> bool {
        /// Windows that pass less than one tick in this many of the starts' span are not worth a search.
        const SHORT: u64 = 1 << 8;
        let width = |bounds: Bounds| bounds.max.abs_diff(bounds.min);
        let passed =
            Endpoint::of(Axis::System).map(|it| width(hull[it]).saturating_sub(width(core[it])));
        if passed[0].max(passed[1]) < width(extent[Endpoint::SystemFrom]) / SHORT {
            return false;
        }
        let events = |region: &Region| {
            self.start_events(extent).roughly_within(region[Endpoint::SystemFrom]).len()
                + self.end_events(extent).roughly_within(region[Endpoint::SystemTo]).len()
        };
        events(hull).saturating_sub(events(core)) * share >= self.ends.len()
    }

    /// A close upper bound on how many rows `select` would find.
    pub fn estimate(&self, extent: &Region, region: &Region) -> usize {
        let (starts, ends) = (self.starts_in(extent, region), self.ends_in(extent, region));
        // A row that ends before every wanted end started before then, too.
        let nested =
            region[Endpoint::SystemTo].min <= region[Endpoint::SystemFrom].max.saturating_add(2);
        let visible = if nested { starts.end.saturating_sub(ends.start) } else { starts.end };
        visible.min(starts.len()).min(ends.len())
    }

    /// Selects the rows whose system period is in `region`, by whichever way costs least: a scan of
    /// the start events, the end events, or a checkpoint and the events after it.
    pub fn select(&self, extent: &Region, region: &Region, selection: &mut BucketSelection) {
        let (starts, wanted) = (self.starts_in(extent, region), region[Endpoint::SystemTo]);
        selection.positions.clear();
        if wanted.covers(extent[Endpoint::SystemTo]) {
            return selection.positions.extend(starts.map(|at| at as Position));
        }
        if starts.len() == self.ends.len() {
            // Every row has started, so the wanted ones are a run of the end events, with none to test.
            return selection.positions.extend_from_slice(&self.ends[self.ends_in(extent, region)]);
        }
        let (ends, scan_cost) =
            (self.end_events(extent).roughly_within(wanted), starts.len() / SCAN_ADVANTAGE);
        let usable = self.checkpoints.partition_point(|checkpoint| checkpoint.ended <= ends.start);
        let checkpoint = self.checkpoints[..usable].last().filter(|checkpoint| {
            let replay =
                starts.end.saturating_sub(checkpoint.started) + ends.start - checkpoint.ended;
            checkpoint.count + replay < scan_cost.min(ends.len())
        });
        if let Some(checkpoint) = checkpoint {
            self.replay(checkpoint, &starts, ends.start, selection);
            self.to.retain(&mut selection.positions, wanted);
        } else if ends.len() < scan_cost {
            selection.positions.extend_from_slice(&self.ends[self.ends_in(extent, region)]);
            keep(&mut selection.positions, |at| within(&starts, at));
        } else {
            self.to.scan(starts, wanted, &mut selection.positions);
        }
    }

    /// Selects those of `starts` that are not among the first `ended` ends.
    fn replay(
        &self,
        checkpoint: &Checkpoint,
        starts: &Range<usize>,
        ended: usize,
        selection: &mut BucketSelection,
    ) {
        let BucketSelection { positions, has_ended, .. } = selection;
        has_ended.clear();
        has_ended.resize(self.ends.len(), false);
        for &at in &self.ends[checkpoint.ended..ended] {
            has_ended[usize::from(at)] = true;
        }
        let mut visible = checkpoint.visible.range(starts.start as u32..starts.end as u32);
        let mut block = [0; 256];
        while let found @ [_, ..] = visible.next_many(&mut block) {
            positions.extend(found.iter().map(|&at| at as Position));
        }
        positions
            .extend((checkpoint.started.max(starts.start)..starts.end).map(|at| at as Position));
        keep(positions, |at| !has_ended[usize::from(at)]);
    }

    /// Selects the rows whose system period is in `hull` but not in `core`, which lies inside it.
    /// It reads only the events between the two.
    pub fn select_between(
        &self,
        extent: &Region,
        hull: &Region,
        core: &Region,
        selection: &mut BucketSelection,
    ) {
        let [outer_starts, inner_starts] = self
            .start_events(extent)
            .nested(hull[Endpoint::SystemFrom], core[Endpoint::SystemFrom]);
        let [outer_ends, inner_ends] =
            self.end_events(extent).nested(hull[Endpoint::SystemTo], core[Endpoint::SystemTo]);
        let positions = &mut selection.positions;
        positions.clear();
        positions.extend_from_slice(&self.ends[outer_ends.start..inner_ends.start]);
        positions.extend_from_slice(&self.ends[inner_ends.end..outer_ends.end]);
        keep(positions, |at| within(&inner_starts, at));
        positions.extend((outer_starts.start..inner_starts.start).map(|at| at as Position));
        positions.extend((inner_starts.end..outer_starts.end).map(|at| at as Position));
    }

    pub fn offer_times(&self, extent: &Region, times: &mut EarliestTimes) {
        let wanted = Region::from_fn(|_| times.wanted());
        self.starts_in(extent, &wanted).all(|at| times.offer(self.from.get(at)));
        let ends = &self.ends[self.ends_in(extent, &wanted)];
        ends.iter().all(|&at| times.offer(self.to.get(at.into())));
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        self.from.write(out);
        self.to.write(out);
        write_list(&self.ends, out);
        write_list(&self.start_versions.0, out);
        write_list(&self.end_versions.0, out);
        (self.checkpoints.len() as u64).write(out);
        for Checkpoint { started, ended, count, visible } in self.checkpoints.iter() {
            [*started, *ended, *count, visible.serialized_size()].map(|it| it as u64).write(out);
            visible.serialize_into(&mut *out).expect("a vector takes any bytes");
        }
    }

    pub fn read(input: &mut ByteReader) -> Option<Self> {
        let checkpoint = |input: &mut ByteReader| {
            let (started, ended, count) = (input.count()?, input.count()?, input.count()?);
            let visible = RoaringBitmap::deserialize_from(input.bytes()?).ok()?;
            Some(Checkpoint { started, ended, count, visible })
        };
        let (from, to) = (PackedTicks::read(input)?, PackedTicks::read(input)?);
        let ends: Arc<[Position]> = input.list()?;
        Some(Self {
            closed: closed_ends(&ends, |at| to.get(at)),
            from,
            to,
            ends,
            start_versions: VersionMap(input.list()?),
            end_versions: VersionMap(input.list()?),
            checkpoints: (0..input.count()?).map(|_| checkpoint(input)).collect::<Option<_>>()?,
        })
    }

    pub fn heap_bytes(&self) -> usize {
        // Roaring does not report its heap use; a container's header is about this much.
        const CONTAINER_BYTES: usize = 40;
        let bitmaps =
            self.checkpoints.iter().map(|c| c.visible.serialized_size() + CONTAINER_BYTES);
        self.from.heap_bytes()
            + self.to.heap_bytes()
            + size_of_val(&*self.ends)
            + size_of_val(&*self.start_versions.0)
            + size_of_val(&*self.end_versions.0)
            + size_of_val(&*self.checkpoints)
            + bitmaps.sum::<usize>()
    }
}

fn closed_ends(ends: &[Position], to: impl Fn(usize) -> Tick) -> FiniteEvents {
    let count = ends.partition_point(|&at| to(at.into()) != OPEN);
    FiniteEvents { count, last: ends[..count].last().map_or(Tick::MIN, |&at| to(at.into())) }
}

#[inline]
fn within(range: &Range<usize>, position: Position) -> bool {
    usize::from(position).wrapping_sub(range.start) < range.len()
}

/// Takes a checkpoint after every `interval` events, or after as many events as the last one had
/// rows if that is more. So checkpoints take about two bytes an event at most, and a replay costs
/// no more than the interval or the rows that it starts from. It goes on from the `earlier` ones.
fn checkpoints(
    earlier: &[Checkpoint],
    from: impl Fn(usize) -> Tick,
    to: &[Tick],
    ends: &[Position],
    interval: usize,
) -> Arc<[Checkpoint]> {
    let mut taken = earlier.to_vec();
    let mut visible: Vec<Position> =
        earlier.last().iter().flat_map(|last| &last.visible).map(|at| at as Position).collect();
    let mut has_ended = vec![false; to.len()];
    let (mut started, mut ended) = earlier.last().map_or((0, 0), |last| (last.started, last.ended));
    let closed = ends.partition_point(|&at| to[usize::from(at)] != OPEN);
    loop {
        // Half of all events are ends, and only they make a checkpoint worth having.
        let due = ended + interval.max(visible.len()).div_ceil(2);
        if due > closed {
            return taken.into();
        }
        ends[ended..due].iter().for_each(|&at| has_ended[usize::from(at)] = true);
        let now = to[usize::from(ends[due - 1])];
        let recorded = first_where(0..to.len() as u64, |at| from(at as usize) > now) as usize;
        visible.extend((started..recorded).map(|at| at as Position));
        keep(&mut visible, |at| !has_ended[usize::from(at)]);
        (started, ended) = (recorded, due);
        taken.push(Checkpoint { started, ended, count: visible.len(), visible: bitmap(&visible) });
    }
}

/// The bitmap of `sorted`. Going through a dense one is several times faster than inserting one
/// position at a time.
fn bitmap(sorted: &[Position]) -> RoaringBitmap {
    let mut bytes = vec![0_u8; sorted.last().map_or(0, |&last| usize::from(last) / 8 + 1)];
    for &at in sorted {
        bytes[usize::from(at) / 8] |= 1 << (at % 8);
    }
    // Run containers would save little here, and are several times slower to read.
    RoaringBitmap::from_lsb0_bytes(0, &bytes)
}

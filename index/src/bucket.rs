//! The rows whose application periods start and end at about the same times.

use std::sync::Arc;

use crate::bisw::BUCKETS_PER_RANGE;
use crate::dense::{DenseColumn, DenseSweep, Effect};
use crate::order::order_by;
use crate::packed::{PackedTicks, Position};
use crate::select::{Selection, scan};
use crate::step_chunk::MovingBound;
use crate::timeline::SystemTimeline;
use crate::{
    Axis, Bounds, ByteReader, EarliestTimes, Endpoint, FixedWidth, OPEN, PerAxis, Period, Region,
    Span, SpannedRows, StepChunk, Tick, write_list,
};

/// A dense sweep pays where one row in this many is wanted.
const DENSE_SHARE: usize = 4;

/// Fewer rows than this do not repay the setting up of loops over columns.
const FEW_ROWS: usize = 8;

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

    fn select(&self, region: &Region, selection: &mut Selection) {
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
    pub fn rows_in(&self, region: &Region, selection: &mut Selection, found: &mut Vec<u32>) {
        self.select(region, selection);
        let rows = &*self.rows;
        found.extend(selection.positions.iter().map(|&at| rows[usize::from(at)]));
    }

    /// Appends the slots of the rows in `region`. Its own slots begin at `first_slot`.
    pub fn slots_in(
        &self,
        region: &Region,
        first_slot: u32,
        selection: &mut Selection,
        found: &mut Vec<u32>,
    ) {
        self.select(region, selection);
        found.extend(selection.positions.iter().map(|&at| first_slot + u32::from(at)));
    }

    /// A dense sweep of the rows that enter or leave during `chunk`. `None` if few rows are wanted, or a
    /// column or a bound does not suit one.
    fn dense_sweep<'a>(
        &'a self,
        chunk: &StepChunk,
        Neighbourhood { first_slot, next }: Neighbourhood<'a>,
    ) -> Option<DenseSweep<'a>> {
        let (region, mut span, mut columns) = (chunk.hull(), chunk.alive, Vec::new());
        let places = self.timeline.dense_starts(&self.extent, region, DENSE_SHARE)?;
        let mut add = |endpoint: Endpoint, effect: Effect| {
            let upcoming = next.and_then(|next| next.column(endpoint).codes());
            columns.push(DenseColumn { codes: self.column(endpoint).codes()?, effect, upcoming });
            Some(())
        };
        for &endpoint in &Endpoint::ALL[1..] {
            if !region[endpoint].covers(self.extent[endpoint]) {
                add(endpoint, self.column(endpoint).dense_test(region[endpoint])?)?;
            }
        }
        for bound in self.moving_bounds(chunk) {
            match self.column(bound.endpoint) {
                &PackedTicks::Constant(tick) => bound.narrow(&mut span, tick),
                column => add(bound.endpoint, column.dense_bound(bound)?)?,
            }
        }
        let longest = chunk.span().exit - 1;
        Some(DenseSweep { places, first_slot, span, longest, columns })
    }

    /// Those of the chunk's moving bounds that shut out some row at some step.
    fn moving_bounds<'a>(&self, chunk: &'a StepChunk) -> impl Iterator<Item = &'a MovingBound> {
        chunk.moving_bounds.iter().filter(|bound| !bound.clear.covers(self.extent[bound.endpoint]))
    }

    /// The times of `endpoint` here that are in `hull` but not in `core`. `None` if they lie on both
    /// sides of the core, or are too many for a scan to pay.
    fn passed(&self, endpoint: Endpoint, hull: &Region, core: &Region) -> Option<Bounds> {
        let (all, kept) = (self.extent[endpoint].intersect(hull[endpoint]), core[endpoint]);
        let passed = match (all.min < kept.min, kept.max < all.max) {
            (false, false) => return Some(Bounds::EMPTY),
            (true, false) => all.intersect(Bounds::at_most(kept.min - 1)),
            (false, true) => all.intersect(Bounds::at_least(kept.max + 1)),
            (true, true) => return None,
        };
        let ticks = |bounds: Bounds| bounds.max.abs_diff(bounds.min);
        (ticks(passed) < ticks(self.extent[endpoint]) / DENSE_SHARE as u64).then_some(passed)
    }

    /// Whether `core` and `hull` take the same of its rows' times on `axis`.
    fn is_still(&self, axis: Axis, hull: &Region, core: &Region) -> bool {
        Endpoint::of(axis).iter().all(|&it| core[it].covers(self.extent[it].intersect(hull[it])))
    }

    /// Selects the rows in `hull` whose system period is not in `core`.
    fn select_system_events(&self, hull: &Region, core: &Region, selection: &mut Selection) {
        self.timeline.select_between(&self.extent, hull, core, selection);
        self.restrict(hull, &Endpoint::ALL[1..], &mut selection.positions);
    }

    /// Selects the rows in `hull` but not in `core`, which is not empty, and returns true, if the
    /// bounds pass few rows. The timeline has those of system time, and a scan of a column finds
    /// those of each application bound.
    fn select_few_passed(&self, hull: &Region, core: &Region, selection: &mut Selection) -> bool {
        let endpoints = Endpoint::of(Axis::Application);
        let [Some(starts), Some(ends)] = endpoints.map(|it| self.passed(it, hull, core)) else {
            return false;
        };
        if self.is_still(Axis::System, hull, core) {
            selection.positions.clear();
        } else if self.timeline.has_many_between(&self.extent, hull, core, DENSE_SHARE) {
            return false;
        } else {
            self.select_system_events(hull, core, selection);
        }
        // The region shrinks to the core, one endpoint at a time, so that no row is selected twice.
        let mut rest = *hull;
        Endpoint::of(Axis::System).into_iter().for_each(|it| rest[it] = core[it]);
        let Selection { positions, scanned, .. } = selection;
        for (endpoint, passed) in endpoints.into_iter().zip([starts, ends]) {
            if !passed.is_empty() {
                let places = self.timeline.starts_in(&self.extent, &rest);
                self.column(endpoint).scan(places.clone(), passed, scanned);
                if scanned.len() * DENSE_SHARE > places.len() {
                    return false;
                }
                self.restrict(&rest, &Endpoint::ALL[1..], scanned);
                positions.extend_from_slice(scanned);
            }
            rest[endpoint] = core[endpoint];
        }
        true
    }

    /// Appends the slots and spans of the rows that enter or leave during `chunk`.
    pub fn changes(
        &self,
        chunk: &StepChunk,
        around: Neighbourhood,
        selection: &mut Selection,
        found: &mut SpannedRows,
    ) {
        let (hull, core) = (chunk.hull(), chunk.core());
        let has_core = !core.is_empty();
        let is_selected = has_core && self.select_few_passed(hull, core, selection);
        let may_be_dense =
            !is_selected && self.moving_bounds(chunk).all(|bound| bound.passes.even().is_some());
        if may_be_dense && let Some(sweep) = self.dense_sweep(chunk, around) {
            if found.rows.is_empty() {
                found.reserve(BUCKETS_PER_RANGE * sweep.places.len());
            }
            if sweep.run(found) {
                return;
            }
        }
        match is_selected {
            true => {}
            false if has_core && self.is_still(Axis::Application, hull, core) => {
                self.select_system_events(hull, core, selection)
            }
            false => self.select(hull, selection),
        }
        if selection.positions.len() < FEW_ROWS {
            return self.append_few(chunk, around.first_slot, &selection.positions, found);
        }

        self.find_spans(chunk, selection);

        let Selection { positions, enters, exits, steps: lengths, .. } = selection;
        let first = found.spans.len();
        if first == 0 {
            found.reserve(BUCKETS_PER_RANGE * positions.len());
        }
        let SpannedRows { rows: slots, spans } = found;
        slots.extend(positions.iter().map(|&at| around.first_slot + u32::from(at)));
        spans.extend(enters.iter().zip(&*exits).map(|(&enter, &exit)| Span { enter, exit }));

        // Mostly few rows are in the window at no step, or at all of them.
        lengths.clear();
        lengths.extend(enters.iter().zip(&*exits).map(|(enter, exit)| exit.saturating_sub(*enter)));
        let longest = chunk.span().exit - 1;
        scan(lengths, 0, |length| length.wrapping_sub(1) >= longest, positions);
        for &place in positions.iter().rev() {
            slots.swap_remove(first + usize::from(place));
            spans.swap_remove(first + usize::from(place));
        }
    }

    /// Appends those of the rows at `positions` that enter or leave, one at a time.
    fn append_few(
        &self,
        chunk: &StepChunk,
        first_slot: u32,
        positions: &[Position],
        found: &mut SpannedRows,
    ) {
        for &at in positions {
            let mut span = chunk.alive;
            for bound in self.moving_bounds(chunk) {
                bound.narrow(&mut span, self.column(bound.endpoint).get(at.into()));
            }
            if span.enter < span.exit && span != chunk.span() {
                if found.rows.is_empty() {
                    found.reserve(BUCKETS_PER_RANGE * positions.len());
                }
                found.rows.push(first_slot + u32::from(at));
                found.spans.push(span);
            }
        }
    }

    /// Works out when each selected row enters and exits.
    fn find_spans(&self, chunk: &StepChunk, selection: &mut Selection) {
        let Selection { positions, enters, exits, steps, .. } = selection;
        enters.clear();
        exits.clear();
        for bound in self.moving_bounds(chunk) {
            steps.resize(positions.len(), 0);
            self.column(bound.endpoint).steps(&bound.passes, positions, steps);
            let ends = if bound.admits { &mut *enters } else { &mut *exits };
            let pairs = ends.iter_mut().zip(&*steps);
            match bound.admits {
                _ if pairs.len() == 0 => std::mem::swap(ends, steps),
                true => pairs.for_each(|(enter, &step)| *enter = step.max(*enter)),
                false => pairs.for_each(|(exit, &step)| *exit = step.min(*exit)),
            }
        }
        enters.resize(positions.len(), chunk.alive.enter);
        exits.resize(positions.len(), chunk.alive.exit);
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

//! Finds the rows of a bucket that enter or leave during a chunk of steps, with their spans.

use super::{BUCKETS_PER_RANGE, Bucket, Neighbourhood};
use crate::dense::{DenseColumn, DenseSweep, Effect};
use crate::packed::PackedTicks;
use crate::select::{BucketSelection, Position, scan};
use crate::step_chunk::MovingBound;
use crate::{Axis, Bounds, Endpoint, Region, Span, SpannedRows, StepChunk};

/// A dense sweep pays where one row in this many is wanted.
const DENSE_SHARE: usize = 4;

/// Fewer rows than this do not repay the setting up of loops over columns.
const FEW_ROWS: usize = 8;

impl Bucket {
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
    fn select_system_events(&self, hull: &Region, core: &Region, selection: &mut BucketSelection) {
        self.timeline.select_between(&self.extent, hull, core, selection);
        self.restrict(hull, &Endpoint::ALL[1..], &mut selection.positions);
    }

    /// Selects the rows in `hull` but not in `core`, which is not empty, and returns true, if the
    /// bounds pass few rows. The timeline has those of system time, and a scan of a column finds
    /// those of each application bound.
    fn select_few_passed(
        &self,
        hull: &Region,
        core: &Region,
        selection: &mut BucketSelection,
    ) -> bool {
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
        let BucketSelection { positions, scanned, .. } = selection;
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
        selection: &mut BucketSelection,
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

        let BucketSelection { positions, enters, exits, steps: lengths, .. } = selection;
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
    fn find_spans(&self, chunk: &StepChunk, selection: &mut BucketSelection) {
        let BucketSelection { positions, enters, exits, steps, .. } = selection;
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
}

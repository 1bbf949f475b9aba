//! The Bi-temporal Timeline Index: a system timeline, and at each checkpoint an application timeline
//! of the rows visible then.
//!
//! It does less than appendix A describes wherever it can. Events since the checkpoint are used
//! directly for a first window and a system slide. They are sorted into a delta only once
//! application time moves, and that is merged with the checkpoint's timeline as both are read.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use datafusion_bitemporal_index::{Axis, OPEN, Tick};

use super::history::History;
use super::{Change, Contender, Event, Point, Row, RowSet, Slide, Slider, Slides, holds};

const CHECKPOINTS: Tick = 10;

/// An event list, and a version map of where each time's events end.
#[derive(Default)]
struct Timeline {
    times: Vec<Tick>,
    ends: Vec<u32>,
    events: Vec<Event>,
}

impl Timeline {
    fn append(&mut self, time: Tick, event: Event) {
        self.events.push(event);
        if self.times.last() == Some(&time) {
            self.ends.pop();
        } else {
            self.times.push(time);
        }
        self.ends.push(self.events.len() as u32);
    }

    fn versions_through(&self, time: Tick) -> usize {
        self.times.partition_point(|&version| version <= time)
    }

    fn events_of(&self, versions: std::ops::Range<usize>) -> &[Event] {
        let [start, end] = [versions.start, versions.end]
            .map(|version| version.checked_sub(1).map_or(0, |v| self.ends[v] as usize));
        &self.events[start..end]
    }

    /// The events at `time`, if that is the version at `cursor`, which then moves on.
    fn advance(&self, cursor: &mut usize, time: Tick) -> &[Event] {
        let first = *cursor;
        *cursor += usize::from(self.times.get(first) == Some(&time));
        self.events_of(first..*cursor)
    }

    fn bytes(&self) -> usize {
        size_of_val(self.times.as_slice())
            + size_of_val(self.ends.as_slice())
            + size_of_val(self.events.as_slice())
    }
}

fn application_events(table: &[Row], row: u32) -> impl Iterator<Item = (Tick, Event)> {
    let period = table[row as usize].application;
    [(period.from, Event::new(row, true)), (period.to, Event::new(row, false))]
        .into_iter()
        .filter(|(time, _)| *time != OPEN)
}

struct Checkpoint {
    /// How many system versions came before it.
    versions: usize,
    visible: RowSet,
    application: Timeline,
}

pub struct TimelineIndex<'a> {
    table: &'a [Row],
    system: Timeline,
    checkpoints: Vec<Checkpoint>,
}

impl<'a> TimelineIndex<'a> {
    pub fn new(history: &'a History) -> Self {
        let table = history.rows.as_slice();
        let mut system = Timeline::default();
        history.log.iter().for_each(|&(time, event)| system.append(time, event));
        let mut checkpoints = vec![Checkpoint {
            versions: 0,
            visible: RowSet::new(table.len()),
            application: Timeline::default(),
        }];
        // They lie so that the middle and the end of system time are each half an interval past one.
        for number in 0..CHECKPOINTS {
            let versions =
                system.versions_through(history.last.system * (2 * number + 1) / (2 * CHECKPOINTS));
            checkpoints.push(checkpoints[number as usize].advanced(table, &system, versions));
        }
        Self { table, system, checkpoints }
    }

    fn slide(&self, checkpoint: &Checkpoint, slides: Slides) -> Vec<Change> {
        let mut system_cursor = self.system.versions_through(slides.start.system);
        let mut application_cursor =
            checkpoint.application.versions_through(slides.start.application);
        let horizon = slides.start.application + Tick::from(slides.count);
        let mut delta = BinaryHeap::new();
        let extend_delta = |delta: &mut BinaryHeap<_>, events: &[Event], after: Tick| {
            let started =
                events.iter().filter(|event| slides.ratio.application > 0 && event.at(0).enters);
            let upcoming = started.flat_map(|event| application_events(self.table, event.row()));
            delta.extend(
                upcoming.filter(|(time, _)| after < *time && *time <= horizon).map(Reverse),
            );
        };
        if slides.ratio.application > 0 {
            extend_delta(
                &mut delta,
                self.system.events_of(checkpoint.versions..system_cursor),
                slides.start.application,
            );
        }

        let mut changes = Vec::new();
        for Slide { step, axis, to } in slides.iter() {
            let mut emit = |event: &Event, other: Axis| {
                if holds(self.table[event.row() as usize][other], to[other]) {
                    changes.push(event.at(step));
                }
            };
            if axis == Axis::System {
                let events = self.system.advance(&mut system_cursor, to.system);
                events.iter().for_each(|event| emit(event, Axis::Application));
                extend_delta(&mut delta, events, to.application);
                continue;
            }
            checkpoint
                .application
                .advance(&mut application_cursor, to.application)
                .iter()
                .for_each(|event| emit(event, Axis::System));
            while let Some(Reverse((_, event))) =
                delta.peek().filter(|Reverse((time, _))| *time == to.application)
            {
                emit(event, Axis::System);
                delta.pop();
            }
        }
        changes
    }
}

impl Checkpoint {
    /// The next checkpoint, by merging this one's timeline with a delta.
    fn advanced(&self, table: &[Row], system: &Timeline, versions: usize) -> Self {
        let (events, mut visible) =
            (system.events_of(self.versions..versions), self.visible.clone());
        events.iter().for_each(|event| visible.flip_if(event.row(), true));
        let new_rows = events.iter().filter(|event| visible.contains(event.row()));
        let mut delta: Vec<_> =
            new_rows.flat_map(|event| application_events(table, event.row())).collect();
        delta.sort_unstable();

        let (mut application, mut delta) = (Timeline::default(), delta.into_iter().peekable());
        for (version, &time) in self.application.times.iter().enumerate() {
            while let Some((earlier, event)) = delta.next_if(|(next, _)| *next <= time) {
                application.append(earlier, event);
            }
            let kept = self
                .application
                .events_of(version..version + 1)
                .iter()
                .filter(|event| visible.contains(event.row()));
            kept.for_each(|&event| application.append(time, event));
        }
        delta.for_each(|(time, event)| application.append(time, event));
        Self { versions, visible, application }
    }
}

impl Contender for TimelineIndex<'_> {
    fn first_window(&self, point: Point) -> (Vec<u32>, Slider<'_>) {
        let versions = self.system.versions_through(point.system);
        let checkpoint = &self.checkpoints
            [self.checkpoints.partition_point(|checkpoint| checkpoint.versions <= versions) - 1];
        let mut window = RowSet::new(self.table.len());
        let timeline = &checkpoint.application;
        timeline
            .events_of(0..timeline.versions_through(point.application))
            .iter()
            .for_each(|event| window.flip_if(event.row(), true));
        for event in self.system.events_of(checkpoint.versions..versions) {
            window.flip_if(
                event.row(),
                holds(self.table[event.row() as usize].application, point.application),
            );
        }
        (window.into_rows(), Box::new(|slides| self.slide(checkpoint, slides)))
    }

    fn bytes(&self) -> usize {
        let checkpoint = |checkpoint: &Checkpoint| {
            size_of_val(checkpoint.visible.0.as_slice()) + checkpoint.application.bytes()
        };
        self.system.bytes() + self.checkpoints.iter().map(checkpoint).sum::<usize>()
    }
}

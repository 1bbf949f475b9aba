//! The five experiments of Ge's thesis: the index alone against its rivals, on one core, giving
//! row IDs.

mod b_trees;
mod bisw;
mod commits;
mod history;
mod r_tree;
mod scan;
mod timeline_index;

use std::time::{Duration, Instant};

use datafusion_bitemporal_index::{Axis, PerAxis, Period, Tick};

pub use self::commits::{Commit, in_commits};
use crate::Result;
use crate::report::{Figure, Report, median};

type Row = PerAxis<Period>;
/// The end of the window on each axis. Rows match when they are visible there.
type Point = PerAxis<Tick>;

fn holds(period: Period, time: Tick) -> bool {
    (period.from <= time) & (time < period.to)
}

/// A row that enters or leaves at a step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Change {
    step: u32,
    row: u32,
    enters: bool,
}

/// Slides of one tick each.
#[derive(Clone, Copy)]
struct Slides {
    start: Point,
    ratio: PerAxis<u32>,
    count: u32,
}

struct Slide {
    step: u32,
    axis: Axis,
    /// Where the window is after it.
    to: Point,
}

impl Slides {
    fn iter(self) -> impl Iterator<Item = Slide> {
        let round = Axis::BOTH
            .into_iter()
            .flat_map(move |axis| std::iter::repeat_n(axis, self.ratio[axis] as usize));
        (1..=self.count).zip(round.cycle()).scan(self.start, |at, (step, axis)| {
            at[axis] += 1;
            Some(Slide { step, axis, to: *at })
        })
    }
}

/// Works out a row's changes from its periods, so that a rival can find its candidates for a whole
/// path at once, where appendix A has it search again at each slide.
struct Timetable {
    start: Point,
    /// The step at which each axis reaches each tick after its start.
    arrivals: PerAxis<Vec<u32>>,
}

impl Timetable {
    fn new(slides: Slides) -> Self {
        let mut arrivals = PerAxis::<Vec<u32>>::default();
        slides.iter().for_each(|slide| arrivals[slide.axis].push(slide.step));
        Self { start: slides.start, arrivals }
    }

    fn end(&self) -> Point {
        PerAxis::from_fn(|axis| self.start[axis] + self.arrivals[axis].len() as Tick)
    }

    fn changes(&self, rows: impl Iterator<Item = (u32, Row)>) -> Vec<Change> {
        let step = |axis: Axis, time: Tick| match usize::try_from(time - 1 - self.start[axis]) {
            Ok(later) => self.arrivals[axis].get(later).copied().unwrap_or(u32::MAX),
            Err(_) => 0,
        };
        let mut changes = Vec::new();
        for (row, PerAxis { system, application }) in rows {
            let enter =
                step(Axis::System, system.from).max(step(Axis::Application, application.from));
            let exit = step(Axis::System, system.to).min(step(Axis::Application, application.to));
            if enter < exit {
                changes.extend((enter > 0).then_some(Change { step: enter, row, enters: true }));
                changes.extend((exit < u32::MAX).then_some(Change {
                    step: exit,
                    row,
                    enters: false,
                }));
            }
        }
        changes.sort_unstable_by_key(|change| change.step);
        changes
    }
}

/// Continues a query from its first window. It gives the changes in order of step.
type Slider<'a> = Box<dyn FnOnce(Slides) -> Vec<Change> + 'a>;

trait Contender {
    /// The rows at `point`, and the means to slide on from there.
    fn first_window(&self, point: Point) -> (Vec<u32>, Slider<'_>);

    /// The memory that it holds beside the table.
    fn bytes(&self) -> usize;
}

struct Entry<'a> {
    name: &'static str,
    contender: Box<dyn Contender + 'a>,
    build_time: Duration,
}

fn enter<'a, C: Contender + 'a>(name: &'static str, build: impl FnOnce() -> C) -> Entry<'a> {
    let started = Instant::now();
    let contender = Box::new(build());
    Entry { name, contender, build_time: started.elapsed() }
}

struct Outcome {
    first_window: Duration,
    sliding: Duration,
    answer: (Vec<u32>, Vec<Change>),
}

fn measure(contender: &dyn Contender, slides: Slides) -> Outcome {
    let (mut first_times, mut slide_times, began) = (Vec::new(), Vec::new(), Instant::now());
    loop {
        let started = Instant::now();
        let (mut rows, slider) = contender.first_window(slides.start);
        first_times.push(started.elapsed());
        let started = Instant::now();
        let mut changes = slider(slides);
        slide_times.push(started.elapsed());
        if first_times.len() == 11 || began.elapsed() > Duration::from_millis(1500) {
            rows.sort_unstable();
            changes.sort_unstable();
            return Outcome {
                first_window: median(first_times),
                sliding: median(slide_times),
                answer: (rows, changes),
            };
        }
    }
}

pub fn run(rows: usize, report: &mut Report) -> Result<()> {
    let history = history::generate(rows);
    let table = history.rows.as_slice();
    let entries = [
        enter("BiSW", || bisw::Partitions::new(table)),
        enter("Timeline Index", || timeline_index::TimelineIndex::new(&history)),
        enter("B-trees", || b_trees::BTrees::new(&history)),
        enter("R-tree", || r_tree::Rectangles::new(table)),
        enter("scan", || scan::Scan(&history)),
    ];
    let compare = |measure: &str, mut figures: Vec<Figure>| {
        let ours = figures.remove(0);
        report.compare(measure, &ours, figures);
    };

    let middle = PerAxis::from_fn(|axis| history.last[axis] / 2);
    let experiments = [
        ("1. System", middle, [1, 0]),
        ("2. Application", Point { system: history.last.system, ..middle }, [0, 1]),
        ("3. Both at 1:4", middle, [1, 4]),
    ];
    for (experiment, start, [system, application]) in experiments {
        for count in [1000, rows as u32 / 10] {
            let slides = Slides { start, ratio: PerAxis { system, application }, count };

            let outcomes: Vec<_> = entries
                .iter()
                .map(|entry| (entry.name, measure(entry.contender.as_ref(), slides)))
                .collect();
            if let Some((name, _)) =
                outcomes.iter().find(|(_, outcome)| outcome.answer != outcomes[0].1.answer)
            {
                return Err(format!("{experiment}: {name} and BiSW differ").into());
            }
            let figures = |time: fn(&Outcome) -> Duration| {
                outcomes.iter().map(|(name, outcome)| Figure::time(*name, time(outcome))).collect()
            };
            if count == 1000 {
                compare(
                    &format!("{experiment}: first window"),
                    figures(|outcome| outcome.first_window),
                );
            }
            compare(&format!("{experiment}: {count} slides"), figures(|outcome| outcome.sliding));
            compare(
                &format!("{experiment}: first window and {count} slides"),
                figures(|outcome| outcome.first_window + outcome.sliding),
            );
        }
    }

    let indexes = || entries.iter().filter(|entry| entry.contender.bytes() > 0);
    compare(
        "4. Indexing the history",
        indexes().map(|entry| Figure::time(entry.name, entry.build_time)).collect(),
    );
    let size = |entry: &Entry| Figure {
        who: entry.name.to_owned(),
        value: entry.contender.bytes() as f64 / table.len() as f64,
        unit: "bytes a row",
    };
    compare("5. Size", indexes().map(size).collect());
    Ok(())
}

/// A row's start or end, in four bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Event(u32);

impl Event {
    fn new(row: u32, starts: bool) -> Self {
        Self(row << 1 | u32::from(starts))
    }

    fn row(self) -> u32 {
        self.0 >> 1
    }

    fn at(self, step: u32) -> Change {
        Change { step, row: self.row(), enters: self.0 & 1 == 1 }
    }
}

/// A set of rows. Each row starts once and ends once, so an event flips its bit.
#[derive(Clone)]
struct RowSet(Vec<u64>);

impl RowSet {
    fn new(rows: usize) -> Self {
        Self(vec![0; rows.div_ceil(64)])
    }

    fn flip_if(&mut self, row: u32, condition: bool) {
        self.0[row as usize / 64] ^= u64::from(condition) << (row % 64);
    }

    fn contains(&self, row: u32) -> bool {
        self.0[row as usize / 64] >> (row % 64) & 1 == 1
    }

    fn into_rows(self) -> Vec<u32> {
        let bits = self.0.len() * 64;
        arrow::buffer::BooleanBuffer::new(self.0.into(), 0, bits).set_indices_u32().collect()
    }
}

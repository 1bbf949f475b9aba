//! Numbers the stretches between the starts and ends of each group's rows.

use arrow::buffer::BooleanBuffer;
use datafusion_bitemporal_index::{Bounds, OPEN, Period, Span, Tick};
use rayon::iter::{IndexedParallelIterator, IntoParallelRefIterator, ParallelIterator};

use super::sort_each;
use crate::by_step::ByStep;

/// Up to this many bits a row, a bitmap of every time is smaller than the events to sort, as it
/// mostly is for dates and version numbers.
const CELLS_PER_ROW: u64 = 128;

#[derive(Clone, Copy, Default)]
struct PeriodEvent {
    time: Tick,
    row: u32,
    is_end: bool,
}

pub(super) struct TimeSegments {
    /// Each segment's first instant. A group's last is empty, so the next one's start is always its end.
    pub starts: Vec<Tick>,
    pub groups: Vec<u32>,
    /// The segments that each row covers.
    pub spans: Vec<Span>,
}

impl TimeSegments {
    /// Cuts each group's time into segments. `numbers` has each period's group.
    pub fn new(periods: &[Period], numbers: &[u32], groups: u32) -> Self {
        let ticks = periods.iter().flat_map(|period| [period.from, period.to]);
        let finite: Bounds = ticks.filter(|&tick| tick != OPEN).collect();
        let cells = finite.max.abs_diff(finite.min).saturating_add(2).saturating_mul(groups.into());
        match cells <= CELLS_PER_ROW * periods.len() as u64 {
            true => Self::by_counting(periods, numbers, groups, finite),
            false => Self::by_sorting(periods, numbers, groups),
        }
    }

    /// Marks each group's times in a bitmap, where a segment's number is the count of marks before it.
    fn by_counting(periods: &[Period], numbers: &[u32], groups: u32, finite: Bounds) -> Self {
        let open = finite.max.abs_diff(finite.min) as usize + 1;
        let cell = |group: u32, time: Tick| {
            group as usize * (open + 1)
                + if time == OPEN { open } else { time.abs_diff(finite.min) as usize }
        };
        let mut marks = vec![0_u64; (groups as usize * (open + 1)).div_ceil(64)];
        for (period, &group) in periods.iter().zip(numbers) {
            for cell in [cell(group, period.from), cell(group, period.to)] {
                marks[cell / 64] |= 1 << (cell % 64);
            }
        }
        let mut count = 0;
        let before: Vec<u32> = marks
            .iter()
            .map(|word| {
                count += word.count_ones();
                count - word.count_ones()
            })
            .collect();
        let segment = |cell: usize| {
            before[cell / 64] + (marks[cell / 64] & ((1 << (cell % 64)) - 1)).count_ones()
        };
        let spans =
            periods.par_iter().zip(numbers).with_min_len(1 << 16).map(|(period, &group)| Span {
                enter: segment(cell(group, period.from)),
                exit: segment(cell(group, period.to)),
            });
        let (spans, count) = (spans.collect(), count as usize);
        let mut all =
            Self { starts: Vec::with_capacity(count), groups: Vec::with_capacity(count), spans };
        let marks = BooleanBuffer::new(marks.into(), 0, groups as usize * (open + 1));
        for group in 0..groups {
            let own = marks.slice(cell(group, finite.min), open + 1);
            let time = |at: usize| if at == open { OPEN } else { finite.min + at as Tick };
            all.starts.extend(own.set_indices().map(time));
            all.groups.resize(all.starts.len(), group);
        }
        all
    }

    fn by_sorting(periods: &[Period], numbers: &[u32], groups: u32) -> Self {
        let mut events = ByStep::new(groups, || {
            periods.iter().zip(numbers).zip(0..).flat_map(|((period, &group), row)| {
                [(period.from, false), (period.to, true)]
                    .map(|(time, is_end)| (group, PeriodEvent { time, row, is_end }))
            })
        });
        sort_each(&mut events, groups, |event| event.time);
        let mut all = Self {
            starts: Vec::new(),
            groups: Vec::new(),
            spans: vec![Span::default(); periods.len()],
        };
        for group in 0..groups {
            let first = all.starts.len();
            for event in events.at(group) {
                if all.starts[first..].last() != Some(&event.time) {
                    all.starts.push(event.time);
                }
                let span = &mut all.spans[event.row as usize];
                *(if event.is_end { &mut span.exit } else { &mut span.enter }) =
                    all.starts.len() as u32 - 1;
            }
            all.groups.resize(all.starts.len(), group);
        }
        all
    }
}

//! Our index, partitioned as a table's is.

use std::sync::Arc;

use datafusion_bitemporal_index::{
    AxisPath, Bisw, Bounds, Closed, EvenTrack, Match, Path, PerAxis, SpannedRows, Tuning,
};

use super::{Change, Contender, Point, Row, Slider, Slides};

const PARTITION_ROWS: usize = 1 << 20;
const LEG_STEPS: u64 = 1 << 17;

pub struct Partitions(Vec<Bisw>);

fn path(start: Point, ratio: Option<PerAxis<u32>>, steps: u64) -> Path {
    let axes = PerAxis::from_fn(|axis| AxisPath::Sliding {
        track: Arc::new(EvenTrack {
            start: start[axis],
            range: 0,
            start_slide: 1,
            end_slide: 1,
            axis: Bounds::ALL,
        }),
        closed: Closed::Both,
        matches: vec![Match::AtEnd],
    });
    Path { axes, ratio, steps }
}

impl Partitions {
    pub fn new(table: &[Row]) -> Self {
        let firsts = (0..table.len()).step_by(PARTITION_ROWS);
        let ranges =
            firsts.map(|first| first as u32..table.len().min(first + PARTITION_ROWS) as u32);
        Self(
            ranges
                .map(|rows| Bisw::new(rows, |row| table[row as usize], Tuning::default()))
                .collect(),
        )
    }

    fn slide(&self, slides: Slides) -> Vec<Change> {
        let path = path(slides.start, Some(slides.ratio), u64::from(slides.count) + 1);
        let mut changes = Vec::new();
        for first in (0..path.steps - 1).step_by(LEG_STEPS as usize) {
            let (chunk, mut runs) =
                (path.chunk(first..path.steps.min(first + LEG_STEPS + 1)), SpannedRows::default());
            for index in &self.0 {
                for range in index.bucket_ranges(chunk.hull()) {
                    let mut found = index.changes(range, &chunk);
                    index.slots_to_rows(range, &mut found.rows);
                    runs.rows.append(&mut found.rows);
                    runs.spans.append(&mut found.spans);
                }
            }
            let before = changes.len();
            for (&row, span) in runs.rows.iter().zip(&runs.spans) {
                let change = |step: u32, enters| Change { step: first as u32 + step, row, enters };
                changes.extend((span.enter > 0).then(|| change(span.enter, true)));
                changes.extend((span.exit < chunk.span().exit).then(|| change(span.exit, false)));
            }
            changes[before..].sort_unstable_by_key(|change| change.step);
        }
        changes
    }
}

impl Contender for Partitions {
    fn first_window(&self, point: Point) -> (Vec<u32>, Slider<'_>) {
        let (chunk, mut rows) = (path(point, None, 1).chunk(0..1), Vec::new());
        self.0.iter().for_each(|index| index.rows_in(chunk.core(), &mut rows));
        (rows, Box::new(|slides| self.slide(slides)))
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(Bisw::heap_bytes).sum()
    }
}

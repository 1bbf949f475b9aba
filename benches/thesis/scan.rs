//! No index. System slides follow the order of commits, and application slides read the table.

use datafusion_bitemporal_index::Axis;

use super::history::History;
use super::{Change, Contender, Point, Row, Slide, Slider, Slides, Timetable, holds};

pub struct Scan<'a>(pub &'a History);

impl Scan<'_> {
    fn recorded_by(&self, point: Point) -> impl Iterator<Item = (u32, &Row)> {
        (0..)
            .zip(&self.0.rows[..self.0.rows.partition_point(|row| row.system.from <= point.system)])
    }

    fn slide(&self, slides: Slides) -> Vec<Change> {
        if slides.ratio.application > 0 {
            let timetable = Timetable::new(slides);
            let (start, end) = (slides.start, timetable.end());
            let meets = |row: &Row, axis: Axis| {
                (row[axis].from <= end[axis]) & (row[axis].to > start[axis])
            };
            let candidates = self
                .recorded_by(end)
                .filter(|(_, row)| meets(row, Axis::System) & meets(row, Axis::Application));
            return timetable.changes(candidates.map(|(row, periods)| (row, *periods)));
        }
        let History { rows, log, .. } = self.0;
        let mut commits =
            log[log.partition_point(|(time, _)| *time <= slides.start.system)..].iter().peekable();
        let mut changes = Vec::new();
        for Slide { step, to, .. } in slides.iter() {
            while let Some((_, event)) = commits.next_if(|(time, _)| *time == to.system) {
                changes.extend(
                    holds(rows[event.row() as usize].application, to.application)
                        .then(|| event.at(step)),
                );
            }
        }
        changes
    }
}

impl Contender for Scan<'_> {
    fn first_window(&self, point: Point) -> (Vec<u32>, Slider<'_>) {
        let inside = self.recorded_by(point).filter(|(_, row)| {
            holds(row.system, point.system) & holds(row.application, point.application)
        });
        (inside.map(|(row, _)| row).collect(), Box::new(|slides| self.slide(slides)))
    }

    fn bytes(&self) -> usize {
        0
    }
}

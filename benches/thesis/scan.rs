//! No index. System slides follow the order of commits, and each application slide reads the table.

use datafusion_bitemporal_index::Axis;

use super::history::History;
use super::{Change, Contender, Point, Row, Slide, Slider, Slides, holds};

pub struct Scan<'a>(pub &'a History);

impl Scan<'_> {
    fn recorded_by(&self, point: Point) -> impl Iterator<Item = (u32, &Row)> {
        (0..)
            .zip(&self.0.rows[..self.0.rows.partition_point(|row| row.system.from <= point.system)])
    }

    fn slide(&self, slides: Slides) -> Vec<Change> {
        let History { rows, log, .. } = self.0;
        let mut commits =
            log[log.partition_point(|(time, _)| *time <= slides.start.system)..].iter().peekable();
        let mut changes = Vec::new();
        for Slide { step, axis, to } in slides.iter() {
            if axis == Axis::System {
                while let Some((_, event)) = commits.next_if(|(time, _)| *time == to.system) {
                    changes.extend(
                        holds(rows[event.row() as usize].application, to.application)
                            .then(|| event.at(step)),
                    );
                }
                continue;
            }
            for (row, periods) in self.recorded_by(to) {
                let enters = periods.application.from == to.application;
                if (enters || periods.application.to == to.application)
                    && holds(periods.system, to.system)
                {
                    changes.push(Change { step, row, enters });
                }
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

//! One B-tree of events for each axis. A window is the intersection of their visible sets.

use std::collections::BTreeSet;

use datafusion_bitemporal_index::{Axis, OPEN, PerAxis, Tick};

use super::history::History;
use super::{Contender, Event, Point, RowSet, Slide, Slider, Slides};

pub struct BTrees {
    rows: usize,
    trees: PerAxis<BTreeSet<(Tick, Event)>>,
}

impl BTrees {
    /// Loads both in bulk, which is quicker than inserting and fills every node.
    pub fn new(history: &History) -> Self {
        let application = (0..).zip(&history.rows).flat_map(|(row, periods)| {
            [
                (periods.application.from, Event::new(row, true)),
                (periods.application.to, Event::new(row, false)),
            ]
        });
        let application = application.filter(|(time, _)| *time != OPEN).collect();
        Self {
            rows: history.rows.len(),
            trees: PerAxis { system: history.log.iter().copied().collect(), application },
        }
    }
}

impl Contender for BTrees {
    fn first_window(&self, point: Point) -> (Vec<u32>, Slider<'_>) {
        let after = move |axis: Axis| (point[axis] + 1, Event(0));
        let mut visible = PerAxis::from_fn(|axis| {
            let mut set = RowSet::new(self.rows);
            self.trees[axis]
                .range(..after(axis))
                .for_each(|(_, event)| set.flip_if(event.row(), true));
            set
        });
        let both = RowSet(
            visible.system.0.iter().zip(&visible.application.0).map(|(a, b)| a & b).collect(),
        );
        let slider = move |slides: Slides| {
            let mut cursors =
                PerAxis::from_fn(|axis| self.trees[axis].range(after(axis)..).peekable());
            let mut changes = Vec::new();
            for Slide { step, axis, to } in slides.iter() {
                let other = if axis == Axis::System { Axis::Application } else { Axis::System };
                while let Some((_, event)) = cursors[axis].next_if(|(time, _)| *time == to[axis]) {
                    visible[axis].flip_if(event.row(), true);
                    changes.extend(visible[other].contains(event.row()).then(|| event.at(step)));
                }
            }
            changes
        };
        (both.into_rows(), Box::new(slider))
    }

    /// The keys alone, with no padding and no inner nodes.
    fn bytes(&self) -> usize {
        (self.trees.system.len() + self.trees.application.len())
            * (size_of::<Tick>() + size_of::<Event>())
    }
}

//! An R*-tree of each row's rectangle in system and application time.

use datafusion_bitemporal_index::{Axis, Period, Tick};
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree, RTreeNode};

use super::{Contender, Point, Row, Slider, Timetable};

/// Stands for an open end, and is small enough for areas not to overflow.
const FAR: Tick = 1 << 30;

/// The corners are a row's first and last instants.
type Leaf = GeomWithData<Rectangle<[Tick; 2]>, u32>;

pub struct Rectangles(RTree<Leaf>);

impl Rectangles {
    pub fn new(table: &[Row]) -> Self {
        let leaves = (0..).zip(table).map(|(row, periods)| {
            let [first, last] = [
                Axis::BOTH.map(|axis| periods[axis].from),
                Axis::BOTH.map(|axis| periods[axis].to.min(FAR) - 1),
            ];
            Leaf::new(Rectangle::from_corners(first, last), row)
        });
        Self(RTree::bulk_load(leaves.collect()))
    }
}

impl Contender for Rectangles {
    fn first_window(&self, point: Point) -> (Vec<u32>, Slider<'_>) {
        let meeting = |first: Point, last: Point| {
            let [first, last] = [first, last].map(|point| [point.system, point.application]);
            self.0.locate_in_envelope_intersecting(AABB::from_corners(first, last))
        };
        let slider = move |slides| {
            let timetable = Timetable::new(slides);
            timetable.changes(meeting(point, timetable.end()).map(|leaf| {
                let period = |axis: Axis| Period {
                    from: leaf.geom().lower()[axis as usize],
                    to: leaf.geom().upper()[axis as usize] + 1,
                };
                (leaf.data, Row::from_fn(period))
            }))
        };
        (meeting(point, point).map(|leaf| leaf.data).collect(), Box::new(slider))
    }

    fn bytes(&self) -> usize {
        fn nodes(children: &[RTreeNode<Leaf>]) -> usize {
            let below = |child: &RTreeNode<Leaf>| {
                if let RTreeNode::Parent(parent) = child { nodes(parent.children()) } else { 0 }
            };
            children.len() + children.iter().map(below).sum::<usize>()
        }
        nodes(self.0.root().children()) * size_of::<RTreeNode<Leaf>>()
    }
}

//! An R*-tree of each row's rectangle in system and application time.

use datafusion_bitemporal_index::{Axis, Tick};
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, Envelope, RTree, RTreeNode, RTreeObject, SelectionFunction};

use super::{Change, Contender, Point, Row, Slide, Slider, Slides};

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

/// The rectangles that hold just one of two neighbouring points.
struct Crossed([[Tick; 2]; 2]);

impl SelectionFunction<Leaf> for Crossed {
    fn should_unpack_parent(&self, envelope: &AABB<[Tick; 2]>) -> bool {
        self.0.iter().any(|point| envelope.contains_point(point))
    }

    fn should_unpack_leaf(&self, leaf: &Leaf) -> bool {
        leaf.envelope().contains_point(&self.0[0]) != leaf.envelope().contains_point(&self.0[1])
    }
}

impl Contender for Rectangles {
    fn first_window(&self, point: Point) -> (Vec<u32>, Slider<'_>) {
        let corner = |point: Point| [point.system, point.application];
        let rows = self
            .0
            .locate_in_envelope_intersecting(AABB::from_point(corner(point)))
            .map(|leaf| leaf.data)
            .collect();
        let slider = move |slides: Slides| {
            let (mut changes, mut from) = (Vec::new(), corner(point));
            for Slide { step, to, .. } in slides.iter() {
                let crossed = self.0.locate_with_selection_function(Crossed([from, corner(to)]));
                changes.extend(crossed.map(|leaf| Change {
                    step,
                    row: leaf.data,
                    enters: !leaf.envelope().contains_point(&from),
                }));
                from = corner(to);
            }
            changes
        };
        (rows, Box::new(slider))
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

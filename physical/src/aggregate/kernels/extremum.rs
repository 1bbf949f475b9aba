//! Which end of an order an aggregate wants.

use arrow::compute::SortOptions;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extremum {
    Least,
    Greatest,
}

impl Extremum {
    /// The order in which the extreme of those that are in `order` comes last.
    pub(super) fn orient(self, order: SortOptions) -> SortOptions {
        if self == Self::Least { !order } else { order }
    }
}

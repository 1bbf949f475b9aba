//! The window on one axis.

use datafusion::logical_expr::lit;
use datafusion_bitemporal_index as index;
use datafusion_bitemporal_udtf::{AxisArguments, Matching};

use crate::{Length, Time};

/// The window on one axis. Each method is the `sys_` or `app_` argument of its name.
///
/// ```
/// use datafusion_bitemporal::{AxisWindow, Closed, Length, Match};
///
/// // Periods that began in each calendar month of 2024.
/// let months = AxisWindow::new()
///     .start("2024-01-01")
///     .range(Length::months(1))
///     .slide(Length::months(1))
///     .closed(Closed::Left)
///     .matching([Match::Starts])
///     .until("2025-01-01");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct AxisWindow {
    pub(super) arguments: AxisArguments,
}

impl Default for AxisWindow {
    fn default() -> Self {
        Self::new()
    }
}

impl AxisWindow {
    /// An instant that stands still at the axis's first time.
    pub fn new() -> Self {
        Self { arguments: AxisArguments { range: Some(lit(0)), ..AxisArguments::default() } }
    }

    /// No window: every period that is not empty matches. On system time that is all of history.
    pub fn all() -> Self {
        Self {
            arguments: AxisArguments { matches: Some(Matching::All), ..AxisArguments::default() },
        }
    }

    /// The start of the first window. By default it is the axis's first time, or its last when
    /// sliding backward.
    pub fn start(mut self, start: impl Into<Time>) -> Self {
        self.arguments.start = Some(start.into().0);
        self
    }

    /// The first window is `[start, start + range]`.
    pub fn range(mut self, range: impl Into<Length>) -> Self {
        self.arguments.range = Some(range.into().0);
        self
    }

    /// How far a slide moves the window. A negative length goes backward.
    pub fn slide(mut self, slide: impl Into<Length>) -> Self {
        self.arguments.slide = Some(slide.into().0);
        self
    }

    /// The pace of the window's start, if it is not that of its end. Zero gives a growing window.
    pub fn start_slide(mut self, slide: impl Into<Length>) -> Self {
        self.arguments.start_slide = Some(slide.into().0);
        self
    }

    /// Which ends belong to the window. By default both do.
    pub fn closed(mut self, closed: Closed) -> Self {
        let closed = match closed {
            Closed::Both => index::Closed::Both,
            Closed::Left => index::Closed::Left,
            Closed::Right => index::Closed::Right,
        };
        self.arguments.closed = Some(closed);
        self
    }

    /// SQL's `_match`: the tests that a row's period must all pass. A window longer than an
    /// instant needs this.
    pub fn matching(mut self, matches: impl IntoIterator<Item = Match>) -> Self {
        let tests = matches.into_iter().map(|test| match test {
            Match::AtEnd => index::Match::AtEnd,
            Match::Overlaps => index::Match::Overlaps,
            Match::Starts => index::Match::Starts,
            Match::Ends => index::Match::Ends,
            Match::Covers => index::Match::Covers,
        });
        self.arguments.matches = Some(Matching::Tests(tests.collect()));
        self
    }

    /// Stops before the window's end would pass this time.
    pub fn until(mut self, until: impl Into<Time>) -> Self {
        self.arguments.until = Some(until.into().0);
        self
    }
}

/// Which of its ends belong to a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Closed {
    /// The start and the end.
    Both,
    /// The start alone, so that tumbling windows never share an instant.
    Left,
    /// The end alone.
    Right,
}

/// A test of a row's period against a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Match {
    /// It is visible when the window ends.
    AtEnd,
    /// It is visible at any time in the window.
    Overlaps,
    /// It began in the window.
    Starts,
    /// It ended in the window.
    Ends,
    /// It is visible throughout the window.
    Covers,
}

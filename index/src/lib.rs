//! The BiSW index and the window paths that sweep it.
//!
//! This crate is internal to `datafusion-bitemporal` and changes without notice.
//!
//! A row is four ticks: the start and end of its system and application periods. A window is a
//! [`Region`], a box in those four dimensions, and a [`Path`] moves each wall of the box in one
//! direction only. So a row is inside for one unbroken [`Span`] of steps, and [`Bisw`] answers two
//! questions: which rows are in a region, and which enter or leave along a [`Leg`] of a path.

mod bisw;
mod bucket;
mod build;
mod leg;
mod packed;
mod path;
mod region;
mod staircase;
mod time;
mod timeline;
mod window;

pub use bisw::{Bisw, Runs, Section};
pub use build::Tuning;
pub use leg::{Leg, Span};
pub use path::{AxisPath, EvenTrack, Path, Ratio, Track, first_where};
pub use region::{Bounds, Endpoint, Region};
pub use time::{Axis, OPEN, PerAxis, Period, Tick};
pub use window::{Closed, Match, Window};

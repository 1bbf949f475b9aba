//! The BiSW index and the window paths that sweep it.
//!
//! This crate is internal to `datafusion-bitemporal` and changes without notice.
//!
//! A row is four ticks: the start and end of its system and application periods. A window is a
//! [`Region`], a box in those four dimensions, and a [`Path`] moves each bound of the box in one
//! direction only. So a row is inside for one unbroken [`Span`] of steps, and [`Bisw`] answers two
//! questions: which rows are in a region, and which enter or leave along a [`StepChunk`] of a path.

mod bisw;
mod bucket;
mod build;
mod bytes;
mod code;
mod dense;
mod dominance;
mod earliest;
mod lazy;
mod moving_edge;
mod order;
mod packed;
mod path;
mod region;
mod row_closes;
mod select;
mod size_tiers;
mod step_chunk;
mod step_lookup;
mod time;
mod timeline;
mod version_map;
mod window;
mod with_deltas;

pub use bisw::{Bisw, BucketRange, SlotOrder};
pub use build::{BiswBuilder, Tuning};
pub use bytes::{ByteReader, FixedWidth, write_list};
pub use dominance::{Dominance, Total, WeightedPoint};
pub use earliest::EarliestTimes;
pub use lazy::PeriodReader;
pub use moving_edge::MovingEdge;
pub use path::{AxisPath, EvenTrack, Path, Ratio, Track, first_where};
pub use region::{Bounds, Endpoint, Region};
pub use row_closes::RowClose;
pub use size_tiers::merge_from;
pub use step_chunk::{Span, SpannedRows, StepChunk};
pub use time::{Axis, OPEN, PerAxis, Period, Tick};
pub use window::{Closed, Match, Window};
pub use with_deltas::{IndexWithDeltas, Morsel};

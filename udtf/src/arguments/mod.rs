//! The arguments of all our functions, and how they are read.

mod axis;
mod constants;
mod follow;
pub mod parameters;
mod path;
mod registry;
mod words;

pub use constants::{Constants, constant};
pub(crate) use path::{ResolvedPath, choose_period, needs_times, resolve_path};
pub use registry::{Arguments, AxisArguments, InputArguments, Slot};
pub use words::{Matching, Word, WordSlot};

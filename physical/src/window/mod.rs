//! The plan that slides a window, and the three ways to read what it passes over.

mod aggregate;
mod exec;
mod follow;
mod frames;
mod merge;
mod output;
mod pack_steps;
mod rows;
mod stream;
mod sweep;
mod wanted_steps;

pub use exec::{Reader, WindowExec, WindowQuery};
pub use follow::Follow;
use frames::StepReader;
pub use merge::WindowParts;
pub use output::{Leading, Output, leading_fields};
pub use pack_steps::PackSteps;
use sweep::Sweep;
use wanted_steps::WantedSteps;

//! The plan that slides a window, and the three ways to read what it passes over.

mod aggregate;
mod carried;
mod chunk_queue;
mod chunking;
mod divide_output;
mod exec;
mod follow;
mod index_sweep;
mod merge;
mod output;
mod output_chunks;
mod pack_steps;
mod query;
mod rows;
mod span_inputs;
mod span_sources;
mod spans;
mod stream;
mod sweep;
mod top_rows;
mod wanted_steps;

pub use chunking::sample_for_chunks;
pub use divide_output::DivideOutput;
pub use exec::BitemporalWindowExec;
pub use merge::WindowParts;
pub use output::{MetadataColumn, Output, metadata_fields};
use output_chunks::StepReader;
pub use pack_steps::PackSteps;
pub use query::{Follow, StepContents, WindowQuery};
pub use span_sources::{AxisColumns, SpanSource, finite_times};
pub use spans::SpansExec;
use sweep::Sweep;
pub use top_rows::{Ranking, TopRows};
use wanted_steps::WantedSteps;

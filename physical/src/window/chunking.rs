//! Chooses how many steps to work through at a time.

use std::ops::Range;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryPool;
use datafusion_bitemporal_index::StepChunk;
use datafusion_bitemporal_table::{Snapshot, free_memory};

use super::{StepContents, WindowQuery};
use crate::aggregate::BufferingMode;

/// Keeps the state for each step within the processor's cache.
pub(super) const MAX_CHUNK_STEPS: usize = 1 << 17;
/// How many rows a chunk may keep beyond those of one window.
const MAX_CHUNK_CHANGES: usize = 1 << 22;
/// How many rows aggregates that start afresh at each step may read in one chunk.
const MAX_CHUNK_REREADS: usize = 1 << 22;
/// A generous guess at what a step or a kept row costs, for fitting a chunk under a memory limit.
const BYTES_EACH: usize = 512;

/// How many steps from `first` on, up to `most`, keep memory and the wait for a batch bounded, and
/// the chunk of those. `snapshot` has the rows.
pub(super) fn longest_chunk(
    query: &WindowQuery,
    snapshot: &Snapshot,
    pool: &dyn MemoryPool,
    first: u64,
    most: usize,
) -> (usize, StepChunk) {
    let room = free_memory(pool).map_or(usize::MAX, |free| free / BYTES_EACH);
    let left = usize::try_from(query.steps.end - first).unwrap_or(usize::MAX);
    let mut steps = most.min(left).min(MAX_CHUNK_STEPS).min(room).max(1);
    loop {
        let chunk = query.path.chunk(query.chunk_start(first)..first + steps as u64);
        if steps == 1 || fits(query, snapshot, &chunk, steps, room.min(MAX_CHUNK_CHANGES)) {
            return (steps, chunk);
        }
        steps /= 2;
    }
}

fn buffering_mode(query: &WindowQuery) -> BufferingMode {
    match &query.reader {
        StepContents::Aggregates(aggregation) => aggregation.buffering_mode(),
        StepContents::Rows(_) | StepContents::Changes(_) => BufferingMode::KeepsRows,
    }
}

/// Lets a table on demand estimate its rows, if the length of the chunks of `query` depends on that.
pub async fn sample_for_chunks(query: &WindowQuery, table: &Snapshot) -> Result<()> {
    let Range { start, end } = query.steps;
    if start + 1 >= end || buffering_mode(query) == BufferingMode::Streams {
        return Ok(());
    }
    table.sample(&query.path.hull(query.chunk_start(start)..end)).await
}

fn fits(
    query: &WindowQuery,
    snapshot: &Snapshot,
    chunk: &StepChunk,
    steps: usize,
    room: usize,
) -> bool {
    match buffering_mode(query) {
        BufferingMode::Streams => true,
        BufferingMode::KeepsRows if snapshot.rows() <= room => true,
        BufferingMode::KeepsRows => {
            let rows = snapshot.estimate(chunk.hull());
            // Each chunk reads a whole window, so shorter chunks than this would only repeat work.
            rows <= room || {
                let first = query.path.chunk(chunk.steps().start..chunk.steps().start + 1);
                let window = snapshot.estimate(first.hull());
                rows <= window + room.max(window / 4)
            }
        }
        BufferingMode::Rereads => {
            snapshot.estimate(chunk.hull()).saturating_mul(steps) <= room.min(MAX_CHUNK_REREADS)
        }
    }
}

//! What kernels are told of the segments that they fill.

use std::sync::Arc;

use datafusion::common::{Result, internal_err};
use datafusion_bitemporal_index::{AxisPath, MovingEdge, Path, StepChunk};
use datafusion_bitemporal_table::{Layout, PeriodColumns};

/// A chunk's windows on the axis along which durations are measured.
#[derive(Debug)]
pub(crate) struct WindowEdges {
    pub period: PeriodColumns,
    /// Each window's first tick, and the tick after its last.
    pub start: MovingEdge,
    pub end: MovingEdge,
}

impl WindowEdges {
    pub fn new(layout: &Layout, path: &Path, chunk: &StepChunk) -> Result<Self> {
        let axis = layout.duration_axis();
        let (Some(period), AxisPath::Sliding { closed, .. }) =
            (&layout.periods[axis], &path.axes[axis])
        else {
            return internal_err!("an aggregate by duration has no window");
        };
        let instants = chunk.windows(axis).iter().map(|window| window.instants(*closed));
        let (starts, ends) = instants.map(|it| (it.min, it.max + 1)).unzip();
        Ok(Self {
            period: period.clone(),
            start: MovingEdge::new(starts),
            end: MovingEdge::new(ends),
        })
    }
}

/// Segments of one step each, in which those of a row's span follow one another as their steps do.
#[derive(Clone)]
pub(crate) struct SegmentWindows {
    pub edges: Arc<WindowEdges>,
    /// The step of each segment.
    pub steps: Arc<[u32]>,
}

#[derive(Clone)]
pub(crate) struct Segments {
    pub count: usize,
    /// Only aggregates by duration need these.
    pub windows: Option<SegmentWindows>,
}

impl Segments {
    /// A segment for each of `steps` steps, for each of `groups` groups.
    pub fn dense(groups: usize, steps: u32, edges: Option<&Arc<WindowEdges>>) -> Self {
        let windows = edges.map(|edges| SegmentWindows {
            edges: Arc::clone(edges),
            steps: (0..groups).flat_map(|_| 0..steps).collect(),
        });
        Self { count: groups * steps as usize, windows }
    }
}

impl From<usize> for Segments {
    fn from(count: usize) -> Self {
        Self { count, windows: None }
    }
}

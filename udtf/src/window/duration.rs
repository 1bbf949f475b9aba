//! Checks the window that aggregates by duration measure.

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::AggregateUDFImpl;
use datafusion_bitemporal_index::{Axis, AxisPath, Closed};
use datafusion_bitemporal_physical::{DurationFunction, WindowQuery};

/// Fails if `function` has no window to measure, and warns if it would count a tick twice.
pub(super) fn check_window(function: &DurationFunction, query: &WindowQuery) -> Result<()> {
    let (name, axis) = (function.name(), query.snapshot.layout().duration_axis());
    let prefix = axis.prefix();
    match &query.path.axes[axis] {
        _ if query.follow.is_some() && axis == Axis::System => {}
        AxisPath::Sliding { track, closed, .. } => {
            let moves = query.path.slides_at(axis, query.path.steps.saturating_sub(1)) > 0;
            let adjoins = track.window(0).zip(track.window(1)).is_some_and(|(a, b)| {
                a.start != b.start && a.end != b.end && (a.end == b.start || a.start == b.end)
            });
            if moves && adjoins && *closed == Closed::Both {
                log::warn!(
                    "one window's last tick is the next one's first, so {name} counts it in both: add \
                     {prefix}_closed => 'left'"
                );
            }
        }
        AxisPath::All | AxisPath::Current => {
            return plan_err!(
                "{name} weighs each row by its {} time in a window, and there is none on that axis: give \
                 {prefix}_start, {prefix}_range and {prefix}_match => 'overlaps'",
                axis.name()
            );
        }
    }
    Ok(())
}

//! Reads the arguments of a window that follows commits.

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion_bitemporal_index::{Axis, Bounds, Closed};
use datafusion_bitemporal_physical::Follow;
use datafusion_bitemporal_table::{Length, Snapshot, SnapshotSource, TimeType, Zone};

use super::axis::{AxisReader, is_instant};
use super::{Arguments, Constants, Matching};

/// The system window, if `follow` is true.
pub(super) fn follow(
    arguments: &Arguments,
    source: Option<&Arc<dyn SnapshotSource>>,
    snapshot: &Snapshot,
    application_times: Bounds,
    zone: Option<&Zone>,
    constants: Constants,
) -> Result<Option<Follow>> {
    if !arguments.follow {
        return Ok(None);
    }
    if snapshot.remote().is_some() {
        return plan_err!(
            "follow does not run on a cluster: open the table in a session with no workers"
        );
    }
    let Some((period, source)) =
        snapshot.layout().periods.system.as_ref().zip(source.filter(|it| it.is_versioned()))
    else {
        return plan_err!(
            "follow needs a table that commits can change: create it WITH SYSTEM VERSIONING, or leave follow out"
        );
    };
    let (system, application) = (&arguments.axes.system, &arguments.axes.application);
    let paces = [
        ("sys_slide", system.slide.is_some()),
        ("sys_start_slide", system.start_slide.is_some()),
        ("ratio", arguments.ratio.is_some()),
    ];
    if let Some((name, _)) = paces.iter().find(|(_, is_given)| *is_given) {
        return plan_err!("with follow, each commit moves the system window: leave out {name}");
    }
    let has_window = application.first_given(Axis::Application, false).is_some();
    if has_window && application.start.is_none() && application_times.is_empty() {
        return plan_err!("the table has no rows yet to start the window from: give app_start");
    }

    let (time, zone) = (&period.time, zone.unwrap_or(period.time.zone()));
    let reader = AxisReader {
        axis: Axis::System,
        arguments: system,
        constants,
        time,
        zone,
        month_end: arguments.month_end,
    };
    let range = reader.read("range", &system.range, TimeType::range_of)?.unwrap_or_default();
    let closed = reader.closed(range)?;
    if closed == Closed::Left || system.matches == Some(Matching::All) {
        return plan_err!(
            "with follow, the system window ends at each commit and holds it: leave out sys_closed => 'left' and sys_match => 'all'"
        );
    }
    let last_commit = snapshot.commit_state().last_commit;
    let start = reader.read("start", &system.start, TimeType::tick_of)?;
    let asked_end = start.and_then(|start| {
        time.track(start, range, [Length::default(); 2], zone, arguments.month_end).window(0)
    });
    let until = reader.read("until", &system.until, TimeType::tick_of)?;
    Ok(Some(Follow {
        source: Arc::clone(source),
        // A first window that ended later could hide a commit that is still to come.
        first_end: asked_end.map_or(last_commit, |window| last_commit.min(Some(window.end))),
        is_endless: until.is_none() && application.until.is_none() && arguments.slides.is_none(),
        until,
        range,
        zone: zone.clone(),
        closed,
        matches: reader.matches(is_instant(range, closed))?,
    }))
}

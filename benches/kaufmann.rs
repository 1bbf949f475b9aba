//! The experiments of Kaufmann et al., on our orders.

use crate::Result;
use crate::contest::Contest;
use crate::operators::{FAR, running_totals, stats};
use crate::report::Report;
use crate::workload::Workload;

fn holds(axis: &str, time: usize) -> String {
    format!("{axis}_from <= {time} AND ({axis}_to IS NULL OR {axis}_to > {time})")
}

/// A1 and A2 sum, as no peer can sweep a maximum.
pub async fn run(rows: usize, report: &mut Report) -> Result<()> {
    let (contest, middle) = (Contest::new(Workload::usual(rows))?, rows / 2);
    for (name, over, axis, other) in
        [("A1", "system", "sys", "app"), ("A2", "application", "app", "sys")]
    {
        let sums = |rows: &str| stats("sum(n), sum(total % 1019)", rows);
        let ours = format!(
            "temporal_aggregate(orders, over => '{over}', as_of => {middle}, filter => cents > 50000, aggregates => 'count(*) AS n, sum(cents) AS total')"
        );
        let theirs =
            running_totals(axis, "", &format!("cents > 50000 AND {}", holds(other, middle)));
        contest
            .run(&sums(&ours), |_| vec![sums(&theirs)])
            .await?
            .list(&format!("{name}: aggregate over {over} time"), report);
    }

    let (low, high) = (middle - rows / 20, middle + rows / 20);
    let clause = |kind: char, axis: &str| {
        let name = if axis == "sys" { "SYSTEM_TIME" } else { "APPLICATION_TIME" };
        match kind {
            'P' => (format!("FOR {name} AS OF {middle}"), holds(axis, middle)),
            'R' => (
                format!("FOR {name} BETWEEN {low} AND {high}"),
                format!(
                    "{axis}_from <= {high} AND coalesce({axis}_to, {FAR}) > greatest({low}, {axis}_from)"
                ),
            ),
            'A' => (format!("FOR {name} ALL"), format!("coalesce({axis}_to, {FAR}) > {axis}_from")),
            _ => (String::new(), if axis == "sys" { "sys_to IS NULL" } else { "true" }.to_owned()),
        }
    };
    // On each axis: a point, a range, all of it, or no clause.
    let selections = [
        ("T1: a system time", 'P', '-'),
        ("T2: an application time, now", '-', 'P'),
        ("T3: both times", 'P', 'P'),
        ("R1: a system range", 'R', '-'),
        ("R2: an application range", 'A', 'R'),
        ("R3: a system range at an application time", 'R', 'P'),
        ("R4: an application range at a system time", 'P', 'R'),
        ("R5: both ranges", 'R', 'R'),
    ];
    for (measure, system, application) in selections {
        let (system, application, select) = (
            clause(system, "sys"),
            clause(application, "app"),
            "SELECT count(*), avg(price) FROM orders",
        );
        let theirs = format!("{select} WHERE {} AND {}", system.1, application.1);
        contest
            .run(&format!("{select} {} {}", system.0, application.0), |_| vec![theirs.clone()])
            .await?
            .list(measure, report);
    }

    let overlap = |axis: &str| {
        format!(
            "greatest(a.{axis}_from, b.{axis}_from) < least(coalesce(a.{axis}_to, {FAR}), coalesce(b.{axis}_to, {FAR}))"
        )
    };
    let joins = [
        (
            "J1: join on system time",
            format!("over => 'system', as_of => {middle}"),
            holds("app", middle),
            overlap("sys"),
        ),
        (
            "J2: join on application time",
            format!("as_of => {middle}"),
            holds("sys", middle),
            overlap("app"),
        ),
        (
            "J3: join on both",
            "over => 'both'".to_owned(),
            "true".to_owned(),
            format!("{} AND {}", overlap("sys"), overlap("app")),
        ),
    ];
    for (measure, arguments, slice, test) in joins {
        let ours = format!(
            "SELECT count(*) FROM temporal_join(orders, orders, keys => customer, {arguments}) WHERE left_cents < 10000 AND right_cents > 50000"
        );
        let side =
            |filter: &str| format!("(SELECT * FROM orders WHERE {slice} AND cents {filter})");
        let theirs = format!(
            "SELECT count(*) FROM {} a JOIN {} b ON a.customer = b.customer AND {test}",
            side("< 10000"),
            side("> 50000")
        );
        contest.run(&ours, |_| vec![theirs.clone()]).await?.list(measure, report);
    }
    Ok(())
}

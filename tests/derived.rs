//! Ends and starts that a history leaves out.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion_bitemporal::{BitemporalTable, Versions};
use fastrand::Rng;

use crate::common::{assert_mentions, context, error_of, lines, load, sorted_rows};

async fn table(text: &str, options: &str) -> Vec<String> {
    lines(&load(text, options).await.unwrap(), "SELECT * EXCLUDE (row_id) FROM t").await
}

async fn refusal(text: &str, options: &str) -> String {
    load(text, options).await.err().expect("the table should be refused").to_string()
}

#[tokio::test]
async fn a_row_missing_from_a_snapshot_is_gone_until_it_is_back() {
    let text = "id,at\na,1\nb,1\nb,2\na,3\n";
    assert_eq!(
        table(text, "system_time=at; key=id; versions=snapshots").await,
        ["a 1 2", "b 1 2", "b 2 3", "a 3 NULL"]
    );
    assert_eq!(
        table(text, "system_time=at; key=id").await,
        ["a 1 3", "b 1 2", "b 2 NULL", "a 3 NULL"]
    );
}

#[tokio::test]
async fn null_keys_are_equal_and_a_clash_shows_both_rows() {
    assert_eq!(
        table("a,b,at\n,1,5\n,1,7\n,2,6\n", "system_time=at; key=a,b").await,
        ["NULL 1 5 7", "NULL 1 7 NULL", "NULL 2 6 NULL"]
    );
    let text = "id,v,at\na,10,1\nb,20,1\na,30,1\n";
    for options in [
        "system_time=at; key=id",
        "system_time=at; key=id; versions=snapshots",
        "application_time=at; key=id",
    ] {
        assert_mentions(
            &refusal(text, options).await,
            &["row 1 (id = a, v = 10, at = 1)", "row 3 (id = a, v = 30, at = 1)", "bitemporal.key"],
        );
    }
}

#[tokio::test]
async fn a_length_gives_the_other_column() {
    let text = "day,day_end\n2024-01-31,x\n";
    assert_eq!(
        table(text, "application_time=day; application_length=1 month").await,
        ["2024-01-31 x 2024-02-29"]
    );
    assert_eq!(
        table(text, "application_time=,day; application_length=7 days").await,
        ["2024-01-31 x 2024-01-24"]
    );
    let ctx =
        load(text, "application_time=,day; application_length=7 days; application_end=inclusive")
            .await
            .unwrap();
    assert_eq!(
        lines(&ctx, "SELECT day_start FROM window_rows(t, app_start => '2024-01-31')").await,
        ["2024-01-25"]
    );
    let ctx =
        load(text, "application_time=day; application_length=1 day; application_end=inclusive")
            .await
            .unwrap();
    assert_eq!(
        lines(&ctx, "SELECT day_end_ FROM window_rows(t, app_start => '2024-01-31')").await,
        ["2024-01-31"]
    );
    assert_eq!(
        table("day\n20240131\n", "application_time=day; application_length=1 day").await,
        ["2024-01-31 2024-02-01"]
    );
}

#[tokio::test]
async fn options_that_do_not_go_together_are_refused() {
    for (options, cause) in [
        ("application_time=,b", "needs application_length"),
        (
            "application_time=a,b; application_length=3",
            "application_length is for an application_time with one column",
        ),
        ("application_time=a; application_length=0", "must be more than zero"),
        ("system_time=,b", "system_time needs its start"),
        ("system_time=a,b; versions=snapshots", "versions is for a system_time with a start alone"),
        ("system_time=a; versions=daily", "must be 'changes' or 'snapshots'"),
        ("system_time=a,b; open_end=2024-01-01", "no end column can hold"),
        ("system_time=a,b; period.x=a", "period.x needs both"),
    ] {
        assert_mentions(&refusal("a,b\n1,2\n", options).await, &[cause]);
    }
}

#[tokio::test]
async fn a_fact_recorded_in_june_does_not_shorten_what_was_known_in_february() {
    let text = "price,since,recorded\n10,2024-01-01,2024-01-01\n12,2024-04-01,2024-06-01\n";
    let expected = [
        "10 2024-01-01 2024-01-01 2024-06-01 NULL",
        "10 2024-01-01 2024-06-01 NULL 2024-04-01",
        "12 2024-04-01 2024-06-01 NULL NULL",
    ];
    assert_eq!(table(text, "system_time=recorded; application_time=since").await, expected);
}

#[tokio::test]
async fn a_window_chooses_among_application_periods() {
    let text = "id,a,b,c,d\nx,1,5,2024-01-01,2024-02-01\ny,5,9,2024-01-15,\n";
    let ctx = load(text, "application_time=a,b; period.delivery=c,d").await.unwrap();
    assert_eq!(
        lines(&ctx, "SELECT app_window_end, id FROM window_rows(t, app_start => 2)").await,
        ["2 x"]
    );
    let sql = "SELECT app_window_end, id FROM window_rows(t, app_period => 'Delivery', app_start => '2024-03-01')";
    assert_eq!(lines(&ctx, sql).await, ["2024-03-01 y"]);
    assert_eq!(
        lines(
            &ctx,
            "SELECT app_window_end, count FROM window_aggregate(t, app_period => 'delivery')"
        )
        .await,
        ["NULL 2"]
    );
    assert_mentions(
        &error_of(&ctx, "SELECT * FROM window_rows(t, app_period => 'pay')").await,
        &["['application', 'delivery']"],
    );
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fact {
    key: i64,
    since: i64,
    recorded: i64,
}

/// At each pair of times, each key's latest fact among those known then, straight from the definitions.
fn facts_in_force(facts: &[Fact], versions: Versions) -> Vec<Vec<String>> {
    let mut rows = Vec::new();
    for (known_at, true_at, key) in
        (0..8).flat_map(|s| (0..8).flat_map(move |a| (0..3).map(move |key| (s, a, key))))
    {
        let snapshot =
            facts.iter().map(|fact| fact.recorded).filter(|&recorded| recorded <= known_at).max();
        let is_known = |fact: &&Fact| {
            if versions == Versions::Snapshots {
                Some(fact.recorded) == snapshot
            } else {
                fact.recorded <= known_at
            }
        };
        let latest = facts
            .iter()
            .filter(is_known)
            .filter(|fact| fact.key == key && fact.since <= true_at)
            .max();
        rows.extend(latest.map(|fact| {
            [known_at, true_at, key, fact.since, fact.recorded].map(|n| n.to_string()).to_vec()
        }));
    }
    rows.sort();
    rows
}

#[tokio::test(flavor = "multi_thread")]
async fn periods_that_last_until_the_next_agree_with_brute_force() {
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let mut facts: Vec<_> = (0..rng.usize(1..40))
            .map(|_| Fact { key: rng.i64(0..3), since: rng.i64(0..8), recorded: rng.i64(0..8) })
            .collect();
        facts.sort();
        facts.dedup();
        rng.shuffle(&mut facts);
        let column = |value: fn(&Fact) -> i64| {
            Arc::new(Int64Array::from_iter_values(facts.iter().map(value))) as ArrayRef
        };
        let columns = [
            ("key", column(|f| f.key)),
            ("since", column(|f| f.since)),
            ("recorded", column(|f| f.recorded)),
            ("first_recorded", column(|f| f.recorded)),
        ];
        let (batch, cut) = (RecordBatch::try_from_iter(columns).unwrap(), rng.usize(..facts.len()));
        let versions = rng.choice([Versions::Changes, Versions::Snapshots]).unwrap();
        let builder = BitemporalTable::builder(batch.schema())
            .system_time_from("recorded")
            .application_time_from("since")
            .key(["key"]);
        let table = builder
            .versions(versions)
            .partition_rows(7)
            .build([batch.slice(0, cut), batch.slice(cut, facts.len() - cut)])
            .unwrap();

        let ctx = context();
        ctx.register_table("t", Arc::new(table)).unwrap();
        let at = |time: i64| {
            format!(
                "SELECT sys_window_end, app_window_end, key, since, first_recorded FROM window_rows(t, sys_start => {time}, app_start => 0, app_slide => 1, slides => 7)"
            )
        };
        let sql = (0..8).map(at).collect::<Vec<_>>().join(" UNION ALL ");
        assert_eq!(sorted_rows(&ctx, &sql).await, facts_in_force(&facts, versions), "seed {seed}");
    }
}

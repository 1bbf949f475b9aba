//! Random writes against a simple model, with every past state and random windows checked after each.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::BitemporalTable;
use fastrand::Rng;

use crate::common::{Rows, batches, context, reopen, rows, sorted_rows, table_named, try_batches};
use crate::oracle::{OPEN, Period, Row, Table};
use crate::random_windows::{check_a_call, text};
use crate::random_writes::{GROUPS, Write, new_rows};
use crate::small_cache::with_cache;

const COLUMNS: &str = "g, v, sys_from, sys_to, app_from, app_to";

fn time(time: i64) -> String {
    text(Some(time).filter(|&time| time != OPEN))
}

fn shown<'a>(rows: impl Iterator<Item = &'a Row>) -> Rows {
    let line = |row: &Row| {
        let times = row.periods.iter().flat_map(|period| [time(period.from), time(period.to)]);
        [text(row.group), text(row.value)].into_iter().chain(times).collect()
    };
    let mut lines: Rows = rows.map(line).collect();
    lines.sort();
    lines
}

fn overlaps(rows: &[Row]) -> bool {
    let current: Vec<_> = rows.iter().filter(|row| row.periods[0].to == OPEN).collect();
    let unique_violation = |a: &Row, b: &Row| {
        a.group == b.group
            && a.periods[1].from < b.periods[1].to
            && b.periods[1].from < a.periods[1].to
    };
    (0..current.len())
        .any(|at| current[..at].iter().any(|other| unique_violation(current[at], other)))
}

struct Model {
    seed: u64,
    rows: Vec<Row>,
    now: i64,
    /// A column that `ALTER TABLE` has added, and the value that all rows have in it.
    added: Option<(String, i64)>,
    /// What each ID was when it was last seen.
    by_id: BTreeMap<usize, Row>,
}

impl Model {
    async fn check(&mut self, ctx: &SessionContext, rng: &mut Rng) {
        let seed = self.seed;
        let all = rows(ctx, &format!("SELECT {COLUMNS}, row_id FROM t FOR SYSTEM_TIME ALL")).await;
        let mut table = Vec::new();
        for line in &all {
            let number = |at: usize| line[at].parse().ok();
            let period =
                |at| Period { from: number(at).unwrap(), to: number(at + 1).unwrap_or(OPEN) };
            let group = GROUPS.into_iter().find(|group| *group == line[0]);
            let (id, row) = (
                line[6].parse().unwrap(),
                Row { periods: [period(2), period(4)], group, value: number(1) },
            );
            if let Some(mut earlier) = self.by_id.insert(id, row.clone()) {
                earlier.periods[0].to = row.periods[0].to;
                assert_eq!(row, earlier, "seed {seed}: row {id} has changed");
            }
            // A deleted row leaves a gap, which an empty period fills for the oracle.
            table.resize(table.len().max(id + 1), Row::default());
            table[id] = row;
        }
        let found = table.iter().filter(|row| row.group.is_some());
        assert_eq!(
            (all.len(), shown(found)),
            (self.rows.len(), shown(self.rows.iter())),
            "seed {seed}"
        );

        let visible = |at: i64| {
            let holds = move |(_, row): &(usize, &Row)| {
                (row.periods[0].from..row.periods[0].to).contains(&at)
            };
            table
                .iter()
                .enumerate()
                .filter(holds)
                .map(move |(id, _)| vec![at.to_string(), id.to_string()])
        };
        if let Some((name, value)) = &self.added {
            let sql = format!(
                "SELECT count(*) FILTER (WHERE {name} = {value}) FROM t FOR SYSTEM_TIME ALL"
            );
            assert_eq!(rows(ctx, &sql).await, [[all.len().to_string()]], "seed {seed}");
        }
        let at = rng.i64(0..=self.now);
        let mut expected: Rows = visible(at).collect();
        expected.sort();
        assert_eq!(
            sorted_rows(ctx, &format!("SELECT {at}, row_id FROM t FOR SYSTEM_TIME AS OF {at}"))
                .await,
            expected,
            "seed {seed}"
        );
        let every_state = format!(
            "SELECT step, row_id FROM window_rows(t, sys_start => 0, sys_slide => 1, slides => {})",
            self.now
        );
        assert_eq!(
            rows(ctx, &every_state).await,
            (0..=self.now).flat_map(visible).collect::<Rows>(),
            "seed {seed}"
        );

        let (group, app) = (rng.choice(GROUPS).unwrap(), rng.i64(-15..20));
        let is_current = |row: &&Row| row.periods[0].to == OPEN;
        let is_chosen = |row: &&Row| {
            row.group == Some(group) && (row.periods[1].from..row.periods[1].to).contains(&app)
        };
        let chosen = format!(
            "SELECT {COLUMNS} FROM t FOR SYSTEM_TIME ALL FOR VALID_TIME AS OF {app} WHERE g = '{group}'"
        );
        assert_eq!(
            sorted_rows(ctx, &chosen).await,
            shown(self.rows.iter().filter(is_chosen)),
            "seed {seed}"
        );
        assert_eq!(
            sorted_rows(ctx, &format!("SELECT {COLUMNS} FROM t")).await,
            shown(self.rows.iter().filter(is_current)),
            "seed {seed}"
        );
        if !self.rows.is_empty() {
            check_a_call(ctx, &Table::bitemporal(table), rng, seed).await;
        }
    }
}

impl Model {
    /// Runs `write` as part of the commit that comes next, and says whether it changed anything.
    async fn write(&mut self, ctx: &SessionContext, write: &Write, has_key: bool) -> bool {
        let mut next = self.rows.clone();
        let has_changed = write.apply(&mut next, self.now + 1);
        let sql = write.sql(time).replace("OF p ", "OF application ");
        let outcome = try_batches(ctx, &sql).await;
        assert_eq!(
            outcome.is_err(),
            has_key && overlaps(&next),
            "seed {}: {sql}\n{outcome:?}",
            self.seed
        );
        if outcome.is_ok() {
            self.rows = next;
        }
        outcome.is_ok() && has_changed
    }

    /// Runs a few writes in a transaction, which `other` must not see.
    async fn transact(
        &mut self,
        ctx: &SessionContext,
        other: &SessionContext,
        has_key: bool,
        rng: &mut Rng,
    ) {
        let (before, mut has_changed) = (self.rows.clone(), false);
        let (all, seed) = (format!("SELECT {COLUMNS} FROM t FOR SYSTEM_TIME ALL"), self.seed);
        batches(ctx, "BEGIN").await;
        for _ in 0..rng.usize(1..5) {
            has_changed |= self.write(ctx, &random_write(rng, has_key), has_key).await;
            assert_eq!(sorted_rows(ctx, &all).await, shown(self.rows.iter()), "seed {seed}");
        }
        assert_eq!(sorted_rows(other, &all).await, shown(before.iter()), "seed {seed}");
        // Its windows see its writes too, whose row IDs a rollback would free again.
        let by_id = self.by_id.clone();
        self.now += i64::from(has_changed);
        self.check(ctx, rng).await;
        if rng.u8(..4) == 0 {
            batches(ctx, "ROLLBACK").await;
            (self.rows, self.by_id, self.now) = (before, by_id, self.now - i64::from(has_changed));
        } else {
            batches(ctx, "COMMIT").await;
        }
    }

    /// Adds, renames or drops a column. The names come round again, with other values.
    async fn alter(&mut self, ctx: &SessionContext, rng: &mut Rng) {
        let change = match self.added.take() {
            None => {
                let (_, value) = self.added.insert(("x".to_owned(), rng.i64(0..1000)));
                format!("ADD COLUMN x INT DEFAULT {value}")
            }
            Some((name, value)) if rng.bool() => {
                self.added = Some((format!("{name}x"), value));
                format!("RENAME COLUMN {name} TO {name}x")
            }
            Some((name, _)) => format!("DROP COLUMN {name}"),
        };
        batches(ctx, &format!("ALTER TABLE t {change}")).await;
    }

    async fn erase(&mut self, ctx: &SessionContext, rng: &mut Rng) {
        let (group, least) = (rng.choice(GROUPS).unwrap(), rng.i64(-9..5));
        let count = rows(ctx, &format!("ERASE FROM t WHERE g = '{group}' AND v >= {least}")).await;
        self.rows.retain(|row| row.group != Some(group) || row.value < Some(least));
        self.now += i64::from(count != [["0"]]);
    }
}

fn random_write(rng: &mut Rng, has_key: bool) -> Write {
    match rng.u8(..3) {
        0 => Write::random_beyond_mariadb(rng, has_key),
        _ => Write::random(rng, if has_key { 1 } else { 6 }),
    }
}

/// A new session in which the stored table at `location` is `t`, with a cache of about one partition.
async fn reopen_on_demand(location: &str) -> SessionContext {
    let ctx = with_cache(6000, SessionConfig::new());
    ctx.register_table(
        "t",
        Arc::new(BitemporalTable::open_on_demand(&ctx, location).await.unwrap()),
    )
    .unwrap();
    ctx
}

async fn run(seed: u64, on_demand: bool) {
    let rng = &mut Rng::with_seed(seed);
    let (has_key, is_stored) = (seed % 3 == 2, seed % 2 == 1 || on_demand);
    let integers = ["v", "sys_from", "sys_to", "app_from", "app_to"]
        .map(|name| Field::new(name, DataType::Int64, true));
    let schema =
        Schema::new([vec![Field::new("g", DataType::Utf8View, true)], integers.to_vec()].concat());
    let mut table = BitemporalTable::builder(Arc::new(schema))
        .system_time("sys_from", "sys_to")
        .application_time("app_from", "app_to")
        .key(["g"])
        .without_overlaps(has_key)
        .system_versioning(true)
        .partition_rows(rng.choice([3, 16, 64, 400, 100_000]).unwrap())
        .checkpoint_interval(rng.usize(1..8))
        .build([])
        .unwrap();
    let folder = tempfile::tempdir().unwrap();
    let (mut handles, location) = (vec![context()], folder.path().to_str().unwrap());
    if is_stored {
        table = table.store(&handles[0], location).await.unwrap();
        handles.push(reopen(location).await.unwrap());
    }
    let onlooker = context();
    onlooker.register_table("t", Arc::new(table.clone())).unwrap();
    handles[0].register_table("t", Arc::new(table)).unwrap();
    if on_demand {
        handles[0] = reopen_on_demand(location).await;
    }

    let mut model = Model { seed, rows: Vec::new(), now: 0, added: None, by_id: BTreeMap::new() };
    for _ in 0..if on_demand { 40 } else { 60 } {
        // The second handle is used seldom, so that it has several commits to catch up on.
        let ctx = handles[usize::from(is_stored && rng.u8(..6) == 0)].clone();
        let write = match rng.u8(..30) {
            0 => {
                let time = rng.i64(0..=model.now);
                batches(&ctx, &format!("DELETE HISTORY FROM t BEFORE SYSTEM_TIME {time}")).await;
                model.rows.retain(|row| row.periods[0].to > time);
                None
            }
            1 => table_named(&ctx, "t").await.compact().await.map(|()| None).unwrap(),
            2 => {
                let current = model.rows.iter().filter(|row| row.periods[0].to == OPEN);
                let mut extract: Vec<_> = current.filter(|_| rng.u8(..4) > 0).cloned().collect();
                extract.iter_mut().for_each(|row| row.periods[0] = Period::default());
                Some(Write::Overwrite([extract, new_rows(rng, 1)].concat()))
            }
            3 => {
                model.erase(&ctx, rng).await;
                None
            }
            4..8 => {
                model.alter(&ctx, rng).await;
                None
            }
            8..11 => {
                model.transact(&ctx, &onlooker, has_key, rng).await;
                None
            }
            _ => Some(random_write(rng, has_key)),
        };
        if let Some(write) = write {
            model.now += i64::from(model.write(&ctx, &write, has_key).await);
        }
        model.check(&ctx, rng).await;
        if is_stored && !on_demand {
            model.check(&reopen(location).await.unwrap(), rng).await;
        }
    }
    assert!(model.now > 5, "seed {seed} should commit often, but did so {} times", model.now);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_state_and_window_agrees_with_the_model() {
    for seed in 0..8 {
        run(seed, false).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_with_no_versioning_has_the_models_current_rows() {
    for seed in crate::common::seeds(6) {
        let (rng, folder, has_key) =
            (&mut Rng::with_seed(seed), tempfile::tempdir().unwrap(), seed % 2 == 0);
        let (ctx, location) = (context(), folder.path().to_str().unwrap());
        let key = if has_key { ", PRIMARY KEY (g, application WITHOUT OVERLAPS)" } else { "" };
        let stored = if seed % 3 > 0 { format!("LOCATION '{location}'") } else { String::new() };
        let create = format!(
            "CREATE TABLE t (g VARCHAR, v BIGINT, app_from BIGINT, app_to BIGINT, PERIOD FOR application (app_from, app_to){key}) \
             {stored} OPTIONS ('bitemporal.partition_rows' '8')"
        );
        batches(&ctx, &create).await;
        let writer = if seed % 3 == 2 { reopen_on_demand(location).await } else { ctx.clone() };
        let mut model =
            Model { seed, rows: Vec::new(), now: 0, added: None, by_id: BTreeMap::new() };
        for _ in 0..25 {
            let (writes, mut readers) = (rng.usize(1..3), vec![writer.clone(), ctx.clone()]);
            let within = if writes > 1 { ["BEGIN", "COMMIT"] } else { ["SELECT 1"; 2] };
            batches(&writer, within[0]).await;
            for _ in 0..writes {
                model.now +=
                    i64::from(model.write(&writer, &random_write(rng, has_key), has_key).await);
            }
            batches(&writer, within[1]).await;
            if !stored.is_empty() {
                readers.push(reopen(location).await.unwrap());
            }
            model.rows.retain(|row| row.periods[0].to == OPEN);
            let mut expected = shown(model.rows.iter());
            expected.iter_mut().for_each(|line| drop(line.drain(2..4)));
            expected.sort();
            let at = rng.i64(-15..15);
            let inside = model
                .rows
                .iter()
                .filter(|row| (row.periods[1].from..row.periods[1].to).contains(&at));
            let (window, count) = (
                format!("SELECT count FROM window_aggregate(t, app_start => {at})"),
                inside.count(),
            );
            for reader in &readers {
                assert_eq!(
                    sorted_rows(reader, "SELECT * EXCLUDE (row_id) FROM t").await,
                    expected,
                    "seed {seed}"
                );
                assert_eq!(rows(reader, &window).await, [[count.to_string()]], "seed {seed}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_on_demand_agrees_with_the_model() {
    for seed in crate::common::seeds(3) {
        run(seed, true).await;
    }
}

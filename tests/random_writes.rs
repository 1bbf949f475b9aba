//! Random SQL:2011 writes to a table `t (g, v, app_from, app_to)`, and a simple model of them.

use fastrand::Rng;

use crate::oracle::{OPEN, Period, Row};
use crate::random_windows::text;

pub const GROUPS: [&str; 4] = ["a", "b", "c", "a much longer name"];

const COLUMNS: &str = "g, v, app_from, app_to";

pub enum Write {
    Insert(Vec<Row>),
    Overwrite(Vec<Row>),
    /// Adds to `v`.
    Update(Choice, i64),
    Delete(Choice),
    /// Updates or deletes the rows of each listed group, and inserts a row for a group that has none.
    Merge {
        source: Vec<Row>,
        portion: Option<Period>,
    },
    /// Needs a key.
    Replace(Row),
    Truncate,
}

/// A `MERGE` deletes a row with this `v` or more.
const DELETED_FROM: i64 = 6;

/// Which rows, and which part of them.
pub struct Choice {
    group: Option<&'static str>,
    least_value: Option<i64>,
    portion: Option<Period>,
}

fn period(rng: &mut Rng) -> Period {
    let from = rng.i64(-15..15);
    Period { from, to: if rng.u8(..5) == 0 { OPEN } else { from + rng.i64(1..14) } }
}

pub fn new_rows(rng: &mut Rng, most: usize) -> Vec<Row> {
    let row = |rng: &mut Rng| Row {
        periods: [Period::default(), period(rng)],
        group: rng.choice(GROUPS),
        value: (rng.u8(..6) > 0).then(|| rng.i64(-9..10)),
    };
    (0..rng.usize(1..=most)).map(|_| row(rng)).collect()
}

impl Write {
    /// Never an `Overwrite`, which is not the standard's.
    pub fn random(rng: &mut Rng, most_rows: usize) -> Self {
        let choice = Choice {
            group: rng.choice(GROUPS).filter(|_| rng.u8(..5) > 0),
            least_value: (rng.u8(..3) == 0).then(|| rng.i64(-5..8)),
            portion: (rng.u8(..4) > 0).then(|| period(rng)),
        };
        match rng.u8(..10) {
            0..4 => Self::Insert(new_rows(rng, most_rows)),
            4..8 => Self::Update(choice, rng.i64(-2..3)),
            _ => Self::Delete(choice),
        }
    }

    /// One of the statements that MariaDB lacks for such a table.
    pub fn random_beyond_mariadb(rng: &mut Rng, has_key: bool) -> Self {
        match rng.u8(..12) {
            0 => Self::Truncate,
            1..6 if has_key => Self::Replace(new_rows(rng, 1).remove(0)),
            _ => {
                let mut source = new_rows(rng, 3);
                source.sort_by_key(|row| row.group);
                source.dedup_by_key(|row| row.group);
                Self::Merge { source, portion: rng.bool().then(|| period(rng)) }
            }
        }
    }

    /// Simpler writes with the same effect on the current `rows`, one after another.
    pub fn simplified(&self, rows: &[Row]) -> Option<Vec<Self>> {
        let choice = |group, least_value, portion| Choice { group, least_value, portion };
        Some(match self {
            Self::Truncate => vec![Self::Delete(choice(None, None, None))],
            Self::Replace(new) => {
                vec![
                    Self::Delete(choice(new.group, None, Some(new.periods[1]))),
                    Self::Insert(vec![new.clone()]),
                ]
            }
            Self::Merge { source, portion } => {
                let steps = |new: &Row| {
                    let is_match = |row: &Row| {
                        let [system, own] = row.periods;
                        system.to == OPEN
                            && row.group == new.group
                            && portion.is_none_or(|it| it.from < own.to && own.from < it.to)
                    };
                    match rows.iter().any(is_match) {
                        true => vec![
                            Self::Delete(choice(new.group, Some(DELETED_FROM), *portion)),
                            Self::Update(choice(new.group, None, *portion), 1),
                        ],
                        false => {
                            let periods = [Period::default(), portion.unwrap_or(new.periods[1])];
                            vec![Self::Insert(vec![Row { periods, ..new.clone() }])]
                        }
                    }
                };
                source.iter().flat_map(steps).collect()
            }
            _ => return None,
        })
    }

    /// `time` spells an application time.
    pub fn sql(&self, time: impl Fn(i64) -> String) -> String {
        let values = |rows: &[Row]| {
            let row = |Row { periods: [_, Period { from, to }], group, value }: &Row| {
                format!("('{}', {}, {}, {})", group.unwrap(), text(*value), time(*from), time(*to))
            };
            rows.iter().map(row).collect::<Vec<_>>().join(", ")
        };
        let clauses = |Choice { group, least_value, portion }: &Choice| {
            let portion = portion
                .map(|it| format!("FOR PORTION OF p FROM {} TO {}", time(it.from), time(it.to)));
            let mut tests = vec!["1 = 1".to_owned()];
            tests.extend(group.map(|group| format!("g = '{group}'")));
            tests.extend(least_value.map(|least| format!("v >= {least}")));
            (portion.unwrap_or_default(), tests.join(" AND "))
        };
        match self {
            Self::Insert(rows) => format!("INSERT INTO t ({COLUMNS}) VALUES {}", values(rows)),
            Self::Overwrite(rows) => {
                format!("INSERT OVERWRITE t ({COLUMNS}) VALUES {}", values(rows))
            }
            Self::Update(choice, more) => {
                let (portion, tests) = clauses(choice);
                format!("UPDATE t {portion} SET v = v + {more} WHERE {tests}")
            }
            Self::Delete(choice) => {
                let (portion, tests) = clauses(choice);
                format!("DELETE FROM t {portion} WHERE {tests}")
            }
            Self::Merge { source, portion } => {
                let (clause, _) =
                    clauses(&Choice { group: None, least_value: None, portion: *portion });
                let inserted = if portion.is_some() { "g, v" } else { COLUMNS };
                format!(
                    "MERGE INTO t {clause} USING (VALUES {}) s ({COLUMNS}) ON t.g = s.g \
                     WHEN MATCHED AND t.v >= {DELETED_FROM} THEN DELETE WHEN MATCHED THEN UPDATE SET v = t.v + 1 \
                     WHEN NOT MATCHED THEN INSERT ({inserted}) VALUES ({inserted})",
                    values(source)
                )
            }
            Self::Replace(row) => format!(
                "INSERT OR REPLACE INTO t ({COLUMNS}) VALUES {}",
                values(std::slice::from_ref(row))
            ),
            Self::Truncate => "TRUNCATE t".to_owned(),
        }
    }

    /// Does to `rows` what it should do at the system time `now`. Returns whether that was anything.
    pub fn apply(&self, rows: &mut Vec<Row>, now: i64) -> bool {
        if let Some(steps) = self.simplified(rows) {
            return steps.iter().filter(|step| step.apply(rows, now)).count() > 0;
        }
        let before = rows.clone();
        let mut added = match self {
            Self::Insert(new) | Self::Overwrite(new) => new.clone(),
            _ => Vec::new(),
        };
        for row in rows.iter_mut().filter(|row| row.periods[0].to == OPEN) {
            let during =
                |period: Period| Row { periods: [Period::default(), period], ..row.clone() };
            let own = row.periods[1];
            match self {
                Self::Insert(_) | Self::Merge { .. } | Self::Replace(_) | Self::Truncate => {
                    continue;
                }
                Self::Overwrite(_) => {
                    if let Some(same) = added.iter().position(|new| *new == during(own)) {
                        added.remove(same);
                        continue;
                    }
                }
                Self::Update(choice, _) | Self::Delete(choice) => {
                    let portion = choice.portion.unwrap_or(own);
                    let inside =
                        Period { from: own.from.max(portion.from), to: own.to.min(portion.to) };
                    let is_chosen = choice.group.is_none_or(|group| row.group == Some(group))
                        && choice.least_value.is_none_or(|least| row.value >= Some(least));
                    if !is_chosen || inside.from >= inside.to {
                        continue;
                    }
                    let outside =
                        [Period { to: inside.from, ..own }, Period { from: inside.to, ..own }];
                    added.extend(outside.into_iter().filter(|it| it.from < it.to).map(during));
                    if let Self::Update(_, more) = self {
                        added.push(Row {
                            value: row.value.map(|value| value + more),
                            ..during(inside)
                        });
                    }
                }
            }
            row.periods[0].to = now;
        }
        added.iter_mut().for_each(|row| row.periods[0] = Period { from: now, to: OPEN });
        rows.extend(added);
        // A row that one commit both adds and closes is in no state.
        rows.retain(|row| row.periods[0].from < row.periods[0].to);
        *rows != before
    }
}

//! Change logs against a model that applies each event in turn. The log is then shuffled, and some
//! of it is repeated.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::common::{lines, load, seeds};

/// Each feed's words for an insert, a before-image, an after-image and a delete.
const WORDS: [[&str; 4]; 5] = [
    ["c", "d", "u", "d"],
    ["insert", "update_preimage", "update_postimage", "delete"],
    ["INSERT", "UPDATE_BEFORE", "UPDATE_AFTER", "DELETE"],
    ["2", "3", "4", "1"],
    ["false", "true", "false", "true"],
];
const UNAVAILABLE: &str = "__debezium_unavailable_value";

#[derive(Clone)]
struct Row {
    number: Option<u32>,
    text: Option<String>,
}

impl Row {
    fn shown(&self, null: &str, separator: &str) -> String {
        let values = [self.number.map(|it| it.to_string()), self.text.clone()];
        values.map(|it| it.unwrap_or(null.to_owned())).join(separator)
    }
}

#[tokio::test]
async fn every_past_state_is_the_models() {
    for seed in seeds(150) {
        let mut rng = Rng::with_seed(seed);
        let [insert, before, after, delete] = WORDS[rng.usize(..WORDS.len())];
        let (has_sequence, is_patches) = (rng.bool(), rng.bool());
        let (mut table, mut states, mut events) =
            (BTreeMap::<u32, Row>::new(), Vec::new(), Vec::new());
        for time in 0..12 {
            let mut touched = Vec::new();
            for sequence in 0..rng.u32(1..6) {
                let (key, other) = (rng.u32(..5), rng.u32(..5));
                // With nothing to order them, a key has one change at a time.
                if !has_sequence && (touched.contains(&key) || touched.contains(&other)) {
                    continue;
                }
                touched.extend([key, other]);
                let mut log = |operation: &str, key: u32, row: &Row| {
                    let event =
                        format!("{operation},{time},{sequence},{key},{}", row.shown("", ","));
                    events.extend(std::iter::repeat_n(
                        event,
                        1 + usize::from((key + time).is_multiple_of(3)),
                    ));
                };
                let mut new = Row {
                    number: rng.bool().then(|| rng.u32(..100)),
                    text: rng.bool().then(|| format!("text {}", rng.u32(..100))),
                };
                match (table.remove(&key), rng.u8(..6)) {
                    (None, _) => log(insert, key, &new),
                    (Some(_), 0) if insert == "c" && has_sequence => {
                        log("t", other, &new);
                        table.clear();
                        continue;
                    }
                    (Some(old), 0 | 1) => {
                        log(delete, key, &old);
                        continue;
                    }
                    (Some(old), 2) if other != key && !table.contains_key(&other) => {
                        log(before, key, &old);
                        log(after, other, &new);
                        table.insert(other, new);
                        continue;
                    }
                    (Some(old), _) => {
                        if rng.bool() {
                            log(before, key, &old);
                        }
                        let is_unavailable = rng.u8(..4) == 0;
                        let text = if is_unavailable {
                            Some(UNAVAILABLE.to_owned())
                        } else {
                            new.text.clone()
                        };
                        log(after, key, &Row { text, ..new.clone() });
                        new.number = new.number.or(old.number.filter(|_| is_patches));
                        if is_unavailable || is_patches && new.text.is_none() {
                            new.text = old.text;
                        }
                    }
                }
                table.insert(key, new);
            }
            states.extend(
                table.iter().map(|(key, row)| format!("{time} {key} {}", row.shown("NULL", " "))),
            );
        }

        rng.shuffle(&mut events);
        let csv = format!("op,at,seq,k,number,text\n{}\n", events.join("\n"));
        let mut options = "system_time=at; key=k; operation=op".to_owned();
        options += if has_sequence { "; sequence=seq" } else { "" };
        options += if is_patches { "; versions=patches" } else { "" };
        let ctx = load(&csv, &options).await.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let query = "SELECT step, k, number, text FROM window_rows(t, sys_start => 0, sys_slide => 1, slides => 11) ORDER BY step, k";
        assert_eq!(lines(&ctx, query).await, states, "seed {seed}: {options}\n{csv}");
    }
}

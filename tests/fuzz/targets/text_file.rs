//! Any bytes as a CSV or JSON file: its encoding, dialect, header and types are all detected.
#![no_main]

use std::sync::LazyLock;

use datafusion::prelude::SessionContext;
use datafusion_bitemporal_fuzz::{context, put_files, run};

static CONTEXT: LazyLock<SessionContext> = LazyLock::new(context);

const OPTIONS: [&str; 4] = [
    "'bitemporal.system_time' 'a,b'",
    "'bitemporal.system_time' 'a,b', 'bitemporal.on_invalid' 'skip', 'bitemporal.open_end' 'now'",
    "'bitemporal.system_time' 'a', 'bitemporal.time_zone' 'America/Denver'",
    "'bitemporal.application_time' 'a,b', 'bitemporal.application_end' 'inclusive'",
];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let name = if matches!(bytes.first(), Some(b'{' | b'[')) { "t.json" } else { "t.csv" };
    put_files(&CONTEXT, [(name, bytes.to_vec())]);
    let options = OPTIONS[bytes.len() % OPTIONS.len()];
    let create = format!(
        "CREATE OR REPLACE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION 'memory:///{name}' OPTIONS ({options})"
    );
    let _ = run(&CONTEXT, &create);
});

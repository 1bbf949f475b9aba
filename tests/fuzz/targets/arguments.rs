//! Any text after `FROM`, planned and run: our functions' calls, `FOR` clauses and brackets.
#![no_main]

use std::sync::LazyLock;

use datafusion::prelude::SessionContext;
use datafusion_bitemporal_fuzz::{context, run};

const TYPES: [(&str, &str); 3] =
    [("accounts", "Int64"), ("dated", "Date32"), ("denver", "Timestamp(s, \"America/Denver\")")];

static TABLES: LazyLock<SessionContext> = LazyLock::new(|| {
    let ctx = context();
    for (table, data_type) in TYPES {
        let times = ["sys_from", "sys_to", "app_from", "app_to"]
            .map(|column| format!("arrow_cast({column}, '{data_type}') AS {column}"));
        let create = format!(
            "CREATE TABLE {table} (
               PERIOD FOR SYSTEM_TIME (sys_from, sys_to), PERIOD FOR valid (app_from, app_to)
             ) WITH SYSTEM VERSIONING AS SELECT name, city, balance, {} FROM (VALUES
               ('a', 'x', 200, 100, 102, 10, NULL), ('a', 'y', 300, 102, NULL, 10, 14),
               ('b', NULL, NULL, 101, 101, 12, 12), ('b', 'x', -5, 105, NULL, 11, NULL)
             ) AS t(name, city, balance, sys_from, sys_to, app_from, app_to)",
            times.join(", ")
        );
        run(&ctx, &create).unwrap();
    }
    ctx
});

libfuzzer_sys::fuzz_target!(|relation: &str| {
    // These two can run for ever, and rightly so.
    if !["follow", "_series"].iter().any(|word| relation.to_lowercase().contains(word)) {
        let _ = run(&TABLES, &format!("SELECT * FROM {relation}"));
    }
});

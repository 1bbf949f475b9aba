//! Any text, through the rewriting of SQL:2011's tokens and the parser.
#![no_main]

use std::sync::LazyLock;

use datafusion::config::ConfigOptions;

static OPTIONS: LazyLock<ConfigOptions> = LazyLock::new(ConfigOptions::new);

libfuzzer_sys::fuzz_target!(|sql: &str| {
    let _ = datafusion_bitemporal::internal::check_syntax(sql, &OPTIONS);
});

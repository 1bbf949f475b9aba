//! Any bytes as an entry of the fixture's log, under a checksum that fits, so that they are read.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use datafusion::prelude::SessionContext;
use datafusion_bitemporal_fuzz::{context, put_files, run};

struct File {
    name: String,
    bytes: Vec<u8>,
}

static CONTEXT: LazyLock<SessionContext> = LazyLock::new(context);
static FIXTURE: LazyLock<Vec<File>> = LazyLock::new(|| {
    files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../data/format-1"), "t")
});

fn files_in(path: &Path, name: &str) -> Vec<File> {
    let Ok(entries) = path.read_dir() else {
        return vec![File { name: name.to_owned(), bytes: std::fs::read(path).unwrap() }];
    };
    let entries = entries.map(Result::unwrap);
    entries
        .flat_map(|it| files_in(&it.path(), &format!("{name}/{}", it.file_name().display())))
        .collect()
}

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    // An entry starts `{"sequence":N`, and replaces the one with its number.
    let number = char::from(body.get(12).copied().filter(u8::is_ascii_digit).unwrap_or(b'5'));
    let name = format!("t/_log/{:017}/{number:0>20}.json", 0);
    let header = format!("{{\"format\":1,\"crc32\":{}}}\n", crc32fast::hash(body));
    let files = FIXTURE.iter().map(|file| (file.name.as_str(), file.bytes.clone()));
    put_files(&CONTEXT, files.chain([(name.as_str(), [header.as_bytes(), body].concat())]));
    let open = "CREATE OR REPLACE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION 'memory:///t/'";
    if run(&CONTEXT, open).is_ok() {
        let _ =
            run(&CONTEXT, "SELECT * FROM window_changes(t, sys_slide => '1 month', slides => 9)");
        let _ = run(&CONTEXT, "UPDATE t SET premium = 1");
    }
});

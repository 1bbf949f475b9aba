//! CSV and JSON as Windows, spreadsheets and databases save them.

use std::sync::Arc;

use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

use crate::common::{assert_mentions, batches, column_types, context, lines, load, load_as};

const PERIOD: &str = "application_time=from,to";
const CLEAN: &str = "name,fee,from,to\nZoë,1234.5,2024-01-31,2024-03-04\nBo,-2.25,2024-02-05,\n";
const CLEAN_ROWS: [&str; 2] = ["Zoë 1234.5 2024-01-31 2024-03-04 0", "Bo -2.25 2024-02-05 NULL 1"];

async fn table(text: impl AsRef<[u8]>, options: &str) -> Vec<String> {
    lines(&load(text, options).await.unwrap(), "SELECT * FROM t").await
}

async fn refusal(text: impl AsRef<[u8]>, options: &str) -> String {
    load(text, options).await.err().expect("the file should be refused").to_string()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[tokio::test]
async fn each_way_of_saving_gives_the_clean_table() {
    let european = CLEAN.replace(',', ";").replace("1234.5", "1.234,5").replace("-2.25", "−2,25");
    let dates = |first: &str, second: &str, third: &str| {
        CLEAN
            .replace("2024-01-31", first)
            .replace("2024-03-04", second)
            .replace("2024-02-05", third)
    };
    let texts = [
        CLEAN.to_owned(),
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replacen('\n', "\r\n", 1).trim_end().to_owned(),
        CLEAN.replace('\n', "\n\n  \n,,,\n"),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', "|"),
        CLEAN.replace(',', " , ").replace("Bo", "\"Bo\""),
        CLEAN.replace("1234.5", "\"1,234.5\""),
        format!("\"{}\"", CLEAN.trim_end().replace(',', "\",\"").replace('\n', "\"\n\"")),
        format!("sep=;\n{european}"),
        format!("Fees, by customer;;;\nExported;2024-05-01\n\n{european}"),
        european.replace("1.234", "1\u{a0}234"),
        CLEAN.replace("from,to\n", "FROM , To\n----,---,----,--\n") + "\n(2 rows affected)\n",
        CLEAN.replace("05,\n", "05,NULL\n"),
        dates("31/01/2024", "04/03/2024", "05/02/2024"),
        dates("1/31/2024", "3/4/2024", "2/5/2024"),
        dates("31.01.2024", "04.03.2024", "5.2.2024"),
        dates("20240131", "2024-03-04", "20240205"),
        dates("20240131", "2024/03/04", "2024-02-05"),
        dates("31 Jan 2024", "04-MAR-2024", "\"February 5, 2024\""),
    ];
    let encoded = [
        utf16(&format!("\u{feff}{}", CLEAN.replace(',', "\t")), u16::to_le_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        WINDOWS_1252.encode(CLEAN).0.into_owned(),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain(encoded) {
        let shown = String::from_utf8_lossy(&bytes).into_owned();
        let ctx = load(&bytes, PERIOD).await.unwrap_or_else(|error| panic!("{shown}\n{error}"));
        assert_eq!(lines(&ctx, "SELECT * FROM t").await, CLEAN_ROWS, "{shown}");
        assert_eq!(column_types(&ctx).await, ["Utf8", "Float64", "Date32", "Date32"], "{shown}");
    }
}

#[tokio::test]
async fn json_may_be_lines_or_an_array() {
    let first = r#"{"name": "Zoë", "fee": 1234.5, "from": "2024-01-31", "to": "04.03.2024"}"#;
    let second = r#"{"name": "Bo", "fee": -2.25, "from": "2024-02-05", "to": "infinity"}"#;
    let (first, select) = (
        first.replace("04.03.2024", "4 Mar 2024"),
        r#"SELECT name, fee, "from", "to", row_id FROM t"#,
    );
    for text in [
        format!("{first}\n{second}\n"),
        format!("\u{feff}{first}\r \r{second}"),
        format!("[\n{},\n{second},\n]", first.replace(", ", ",\n")),
    ] {
        for name in ["t.ndjson", "t.txt"] {
            assert_eq!(
                lines(&load_as(name, &text, PERIOD).await.unwrap(), select).await,
                CLEAN_ROWS,
                "{text}"
            );
        }
    }
    let nested = r#"{"from": 1, "to": null, "code": "12", "note": "", "tags": ["a}"], "n": 12345678901234567}"#;
    let ctx = load_as("t.json", nested, PERIOD).await.unwrap();
    assert_eq!(
        lines(&ctx, "SELECT arrow_typeof(code), note = '', tags, n FROM t").await,
        ["Utf8 true [a}] 12345678901234567"]
    );
    for (text, cause) in [
        (format!("{first}\n```"), "line 2 is not a whole JSON object"),
        (format!("{first}\n\n{{\"a\": 1,}}"), "line 3 cannot be read"),
    ] {
        assert_mentions(
            &load_as("t.json", text, PERIOD).await.err().unwrap().to_string(),
            &[cause],
        );
    }
}

#[tokio::test]
async fn compression_is_told_by_the_bytes() {
    let (ctx, folder) = (load(CLEAN, PERIOD).await.unwrap(), tempfile::tempdir().unwrap());
    for compression in ["gzip", "zstd", "bzip2", "xz"] {
        let path = folder.path().join("packed.csv");
        let copy = format!(
            "COPY (SELECT * EXCLUDE (row_id) FROM t) TO '{}' STORED AS CSV OPTIONS ('format.compression' '{compression}')",
            path.display()
        );
        batches(&ctx, &copy).await;
        assert_eq!(table(std::fs::read(path).unwrap(), PERIOD).await, CLEAN_ROWS, "{compression}");
    }
}

#[tokio::test]
async fn code_pages_are_detected_or_given() {
    for (encoding, name) in [
        (WINDOWS_1251, "Иван Петров"),
        (SHIFT_JIS, "山田さんの会社"),
        (GBK, "北京的公司"),
        (WINDOWS_1252, "£5 à Noël"),
    ] {
        assert_eq!(
            table(encoding.encode(&format!("name,from,to\n{name},1,2")).0, PERIOD).await,
            [format!("{name} 1 2 0")]
        );
    }
    let polish = b"name,from,to\nZ\xb3oty,1,2";
    assert_eq!(table(polish, PERIOD).await, ["Z³oty 1 2 0"]);
    assert_eq!(table(polish, &format!("{PERIOD}; encoding=windows-1250")).await, ["Złoty 1 2 0"]);
    let mixed = [CLEAN.as_bytes(), b"Andr\xe9,1,2024-01-01,\n"].concat();
    assert_mentions(&refusal(&mixed, PERIOD).await, &["line 4", "bitemporal.encoding"]);
    assert_mentions(
        &refusal(&mixed, &format!("{PERIOD}; encoding=utf-8")).await,
        &["line 4 is not valid UTF-8"],
    );
}

#[tokio::test]
async fn offsets_become_instants() {
    let text = "from,to\n2024-06-01T12:00+02:00,2024-06-01 10:30Z\n2024-06-01 9:00 PM,\n";
    assert_eq!(
        table(text, PERIOD).await,
        ["2024-06-01T10:00:00Z 2024-06-01T10:30:00Z 0", "2024-06-01T21:00:00Z NULL 1"]
    );
    let in_denver = table(text, &format!("{PERIOD}; time_zone=America/Denver")).await;
    assert_eq!(
        in_denver,
        [
            "2024-06-01T04:00:00-06:00 2024-06-01T04:30:00-06:00 0",
            "2024-06-01T21:00:00-06:00 NULL 1"
        ]
    );
}

#[tokio::test]
async fn a_date_start_and_a_timestamp_end_load_on_the_finer_type() {
    let ctx = load("from,to\n2024-01-01,2024-01-01 06:00:00.25\n", PERIOD).await.unwrap();
    let sql = "SELECT app_window_end, count FROM window_aggregate(t, app_slide => '6 hours')";
    assert_eq!(
        lines(&ctx, sql).await,
        ["2024-01-01T00:00:00 1", "2024-01-01T06:00:00 1", "2024-01-01T12:00:00 0"]
    );
}

#[tokio::test]
async fn every_spelling_of_an_open_end_is_open() {
    let ends = [
        "",
        "NULL",
        "NA",
        "infinity",
        "∞",
        "9999-12-31 23:59:59.9999999",
        "9999-12-31T00:00:00+14:00",
        "31/12/9999",
        "\\N",
        "NaT",
    ];
    for closed in ["2024-01-02", "2024-01-02 00:00:00.1234567"] {
        let rows: String =
            ends.iter().chain([&closed]).map(|end| format!("2024-01-01,{end}\n")).collect();
        let ctx = load(format!("from,to\n{rows}"), "system_time=from,to").await.unwrap();
        assert_eq!(lines(&ctx, "SELECT count FROM window_aggregate(t)").await, ["10"], "{closed}");
    }
    for (end, option) in
        [("4712-12-31", "4712-12-31"), ("31-DEC-4712", "4000-01-01"), ("active", "active")]
    {
        let ctx = load(
            format!("from,to\n2024-01-01,{end}\n2024-01-01,2024-02-01"),
            &format!("system_time=from,to; open_end={option}"),
        )
        .await
        .unwrap();
        assert_eq!(lines(&ctx, "SELECT row_id FROM window_rows(t)").await, ["0"]);
    }
    let ctx = load(
        "from,to\n20240101,99991231\n20240101,20240201",
        "system_time=from,to; open_end=99991231",
    )
    .await
    .unwrap();
    assert_eq!(lines(&ctx, r#"SELECT "to" FROM window_rows(t)"#).await, ["99991231"]);
}

/// Enough rows for several chunks.
fn many(row: &str) -> String {
    row.repeat(1_200_000 / row.len())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_whole_file_decides_each_type() {
    assert_eq!(
        column_types(&load("from,to\n2024-01-01,\n", PERIOD).await.unwrap()).await,
        ["Date32", "Date32"]
    );
    assert_eq!(
        column_types(&load("from,to\n7,NA\n", PERIOD).await.unwrap()).await,
        ["Int64", "Int64"]
    );

    let head = "code,id,amount,note,day,from,to\n01,1,1,NA,02/03/2024,2024-01-01,\n";
    let text = format!(
        "{head}{}US,x,0.5,hello,02/13/2024,2024-01-01,2024-02-01 10:00:00\n",
        many("2,2,2,NA,02/03/2024,2024-01-01,\n")
    );
    let ctx = load(text, PERIOD).await.unwrap();
    assert_eq!(
        column_types(&ctx).await,
        ["Utf8", "Utf8", "Float64", "Utf8", "Date32", "Date32", "Timestamp(s)"]
    );
    assert_eq!(
        lines(&ctx, "SELECT * FROM t LIMIT 1").await,
        ["01 1 1.0 NA 2024-02-03 2024-01-01 NULL 0"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn quotes_and_line_numbers_survive_the_cuts_between_chunks() {
    let rows = many("\"a,\"\"b\"\"\r\nc\",5\" disk,1,2\r\n");
    let ctx = load(format!("x,y,from,to\r\n{rows}"), PERIOD).await.unwrap();
    let count = rows.matches("disk").count();
    assert_eq!(
        lines(&ctx, "SELECT x, y, count(*) FROM t GROUP BY x, y").await,
        [format!("a,\"b\"\r\nc 5\" disk {count}")]
    );
    let error = refusal(format!("x,y,from,to\r\n{rows}x,y,soon,2"), PERIOD).await;
    assert_mentions(&error, &[&format!("line {} has 'soon' in column \"from\"", 2 * count + 2)]);
}

#[tokio::test]
async fn what_only_looks_like_a_number_or_a_null_stays_text() {
    let text = "zip,long,phone,address,country,quoted,from,to\n01234,123456789012345678901,+4915112345678,192.168.100.200,NA,\"NULL\",1,2\n";
    assert_eq!(
        table(text, PERIOD).await,
        ["01234 123456789012345678901 +4915112345678 192.168.100.200 NA NULL 1 2 0"]
    );
    assert_eq!(
        lines(&load(text, PERIOD).await.unwrap(), "SELECT count(quoted), count(country) FROM t")
            .await,
        ["1 1"]
    );
    let from_r = "\"country\",\"from\",\"to\"\n\"NA\",1,2\nNA,1,NA\n";
    assert_eq!(
        lines(&load(from_r, PERIOD).await.unwrap(), "SELECT country IS NULL FROM t").await,
        ["false", "true"]
    );
}

#[tokio::test]
async fn what_can_be_read_in_two_ways_needs_an_option() {
    let dates = "from,to\n03/04/2024,\n";
    assert_mentions(&refusal(dates, PERIOD).await, &["'03/04/2024' at line 2", "date_format"]);
    assert_eq!(
        table(dates, &format!("{PERIOD}; date_format=%m/%d/%Y")).await,
        ["2024-03-04 NULL 0"]
    );
    assert_mentions(
        &refusal("from,to\n31-JAN-24,\n", PERIOD).await,
        &["'31-JAN-24'", "date_format"],
    );
    assert_eq!(
        table("from,to\n31-JAN-24 10:00,\n", &format!("{PERIOD}; date_format=%d-%b-%y")).await,
        ["2024-01-31T10:00:00 NULL 0"]
    );
    assert_eq!(
        table("from,to\n20240131,\n", &format!("{PERIOD}; date_format=%Y%m%d")).await,
        ["2024-01-31 NULL 0"]
    );

    let numbers = "n;from;to\n1.234;1;2\n";
    assert_mentions(&refusal(numbers, PERIOD).await, &["'1.234' at line 2", "decimal_mark"]);
    assert_eq!(table(numbers, &format!("{PERIOD}; decimal_mark=,")).await, ["1234 1 2 0"]);
    assert_eq!(table("n;m;from;to\n1.234;0,5;1;2\n", PERIOD).await, ["1234 0.5 1 2 0"]);
    assert_eq!(table(numbers.replace(';', ","), PERIOD).await, ["1.234 1 2 0"]);
}

#[tokio::test]
async fn an_inclusive_end_is_the_last_day_covered() {
    let ctx =
        load("from,to\n2024-01-01,2024-01-31\n", &format!("{PERIOD}; application_end=inclusive"))
            .await
            .unwrap();
    let sql = "SELECT app_window_end, count FROM window_aggregate(t, app_start => '2024-01-31', app_slide => '1 day', slides => 1)";
    assert_eq!(lines(&ctx, sql).await, ["2024-01-31 1", "2024-02-01 0"]);
    for (test, count) in [(">=", "1"), ("=", "1"), (">", "0"), ("<", "0"), ("<=", "1")] {
        assert_eq!(
            lines(&ctx, &format!(r#"SELECT count(*) FROM t WHERE "to" {test} DATE '2024-01-31'"#))
                .await,
            [count],
            "{test}"
        );
    }
}

#[tokio::test]
async fn columns_are_found_in_any_letter_case() {
    let text = "Valid From,Valid To\n1,2\n";
    assert_eq!(table(text, "application_time=valid from,VALID_TO").await, ["1 2 0"]);
    assert_mentions(
        &refusal(text, "application_time=start,end").await,
        &["\"start\"", "\"Valid From\", \"Valid To\""],
    );
}

#[tokio::test]
async fn a_broken_row_is_named_or_skipped() {
    for (row, cause) in [
        ("b,1", "line 3 has 2 values"),
        ("b,c,1,2", "line 3 has 4 values"),
        ("b,soon,2", "line 3 has 'soon'"),
        ("b,1.5,2", "line 3 has '1.5'"),
        ("b,,2", "row 2 (row_id 1) has no start"),
        ("b,3,2", "row 2 (row_id 1) ends before it starts"),
    ] {
        let text = format!("x,from,to\na,1,2\n{row}\nc,4.0,\n");
        assert_mentions(&refusal(&text, PERIOD).await, &[cause, "on_invalid"]);
        assert_eq!(
            table(&text, &format!("{PERIOD}; on_invalid=skip")).await,
            ["a 1 2 0", "c 4 NULL 1"]
        );
    }
    assert_mentions(
        &refusal("x,from,to\n\"a,1,2\nb,1,2\n", PERIOD).await,
        &["a quote on line 2 never closes"],
    );
    assert_mentions(&refusal("", PERIOD).await, &["is empty"]);
    assert_mentions(&refusal(b"PK\x03\x04", PERIOD).await, &["save its table as CSV"]);
    assert!(table("from,to\n", PERIOD).await.is_empty());
}

#[tokio::test]
async fn a_column_list_and_format_options_win() {
    let (ctx, folder) = (context(), tempfile::tempdir().unwrap());
    let path = folder.path().join("t.csv");
    std::fs::write(
        &path,
        "b;price;a;id\n9999-12-31 23:59:59;1.234,50;2024-01-01;7\n?;?;2024-01-01 10:00;NULL\n",
    )
    .unwrap();
    let create = format!(
        "CREATE EXTERNAL TABLE t (id VARCHAR, price DECIMAL(9, 2), a TIMESTAMP, b TIMESTAMP) STORED AS BITEMPORAL LOCATION '{}' \
         OPTIONS ('bitemporal.system_time' 'a,b', 'format.null_regex' '^[?]$')",
        path.display()
    );
    batches(&ctx, &create).await;
    let found = lines(&ctx, "SELECT id || '.', price, a, b FROM t").await;
    assert_eq!(
        found,
        ["7. 1234.50 2024-01-01T00:00:00 NULL", "NULL. NULL 2024-01-01T10:00:00 NULL"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_too_large_for_the_limit_is_refused() {
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(Arc::new(GreedyMemoryPool::new(1 << 20)))
        .build_arc()
        .unwrap();
    let (ctx, folder) = (
        SessionContext::new_with_config_rt(SessionConfig::new(), runtime),
        tempfile::tempdir().unwrap(),
    );
    datafusion_bitemporal::register(&ctx).unwrap();
    for name in ["t.csv", "t.parquet"] {
        let path = folder.path().join(name).display().to_string();
        batches(&context(), &format!("COPY (SELECT value AS a, value + 1 AS b FROM generate_series(1, 100000)) TO '{path}'")).await;
        let create = format!(
            "CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{path}' OPTIONS ('bitemporal.system_time' 'a,b')"
        );
        assert_mentions(
            &crate::common::error_of(&ctx, &create).await,
            &["the table does not fit in the memory limit"],
        );
    }
}

#[tokio::test]
async fn json_may_have_the_nan_and_infinity_that_python_writes() {
    let text = r#"{"x": NaN, "s": "NaN \" Infinity", "d": NaN, "l": [NaN, -Infinity], "o": {"y": Infinity}, "from": 1, "to": Infinity}
{"x": -Infinity, "s": NaN, "d": "2024-01-31", "l": [1], "o": {"y": 2}, "from": 1, "to": NaN}
{"x": 3, "s": "NaN", "d": null, "l": [], "o": {"y": NaN}, "from": 1, "to": 2.0}"#;
    let ctx = load_as("t.ndjson", text, PERIOD).await.unwrap();
    assert_eq!(
        lines(&ctx, r#"SELECT x, s, d + 1, l, o, "to" FROM t"#).await,
        [
            "NaN NaN \" Infinity NULL [NaN, -inf] {y: inf} NULL",
            "-inf NULL 2024-02-01 [1.0] {y: 2.0} NULL",
            "3.0 NaN NULL [] {y: NaN} 2"
        ]
    );
}

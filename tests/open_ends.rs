//! `open_end_value`, which gives every open end a time that comparisons can see.

use std::sync::Arc;

use datafusion_bitemporal::{BitemporalTable, OpenEndValue};

use crate::common::{assert_mentions, context, lines, load, load_from, load_listed, load_parquet};

const MAX: &str = "system_time=f,t; open_end_value=max";
const ENDS: &str = "SELECT t FROM t";

#[tokio::test]
async fn sql_server_rows_that_are_current_end_after_now() {
    let (folder, period) =
        ("examples/recipes/sql_server/".as_ref(), "system_time=ValidFrom,ValidTo");
    let current = r#"SELECT count(*) FROM t WHERE "ValidTo" > now()"#;
    let ctx = load_from(folder, &format!("{period}; open_end_value=max")).await.unwrap();
    assert_eq!(lines(&ctx, current).await, ["2"]);
    assert_eq!(lines(&ctx, "SELECT count(*) FROM window_rows(t)").await, ["2"]);
    let ctx = load_from(folder, period).await.unwrap();
    assert_eq!(lines(&ctx, r#"SELECT count(*) FROM t WHERE "ValidTo" IS NULL"#).await, ["2"]);
}

#[tokio::test]
async fn every_spelling_becomes_the_greatest_time_of_every_type() {
    let dates = "f,t\n2024-01-01,\n2024-01-01,infinity\n2024-01-01,9999-12-31\n2024-01-01,2200-01-01\n2024-01-01,2024-02-01\n";
    let integers = "f,t\n1,\n1,open\n1,NA\n1,100\n1,2\n";
    for (time, greatest) in [
        ("DATE", "9999-12-31"),
        ("TIMESTAMP(0)", "9999-12-31T23:59:59"),
        ("TIMESTAMP(6)", "9999-12-31T23:59:59.999999"),
        ("TIMESTAMP", "2262-04-11T23:47:16.854775807"),
        ("TINYINT", "127"),
        ("BIGINT", "9223372036854775807"),
        ("BIGINT UNSIGNED", "18446744073709551615"),
    ] {
        let (csv, far) =
            if time.contains("INT") { (integers, "99") } else { (dates, "2100-01-01") };
        let columns = format!("(f {time}, t {time} NOT NULL)");
        let ctx = load_listed(&columns, csv, &format!("{MAX}; open_end={far}")).await.unwrap();
        let ends = lines(&ctx, ENDS).await;
        assert_eq!(ends[..4], [greatest; 4], "{time}");
        assert_ne!(ends[4], greatest);
        assert_eq!(lines(&ctx, "SELECT count(*) FROM window_rows(t)").await, ["4"], "{time}");
    }
}

#[tokio::test]
async fn derived_ends_further_periods_and_parquet_get_it_too() {
    let ctx =
        load("f,a\n1,1\n2,5\n", "system_time=f; application_time=a; open_end_value=max").await;
    assert_eq!(
        lines(&ctx.unwrap(), "SELECT f, f_end > 99, a, a_end > 99 FROM t").await,
        ["1 false 1 true", "2 true 1 false", "2 true 5 true"]
    );
    let query = "SELECT 1 AS f, CAST(t AS INT) AS t, 1 AS a, CAST(b AS SMALLINT) AS b FROM (VALUES (0, 3), (7, NULL)) v(t, b)";
    let ctx = load_parquet("", query, &format!("{MAX}; period.p=a,b; open_end=0")).await.unwrap();
    assert_eq!(lines(&ctx, "SELECT t, b FROM t").await, ["2147483647 3", "7 32767"]);
}

#[tokio::test]
async fn no_period_changes_at_the_greatest_time() {
    let ctx = load_listed(
        "(f TINYINT, t TINYINT)",
        "f,t\n127,\n100,100\n",
        &format!("{MAX}; open_end=99"),
    )
    .await;
    assert_eq!(lines(&ctx.unwrap(), ENDS).await, ["NULL", "100"]);
}

#[tokio::test]
async fn the_builder_has_it_for_tables_that_are_not_written() {
    let ctx = context();
    let query = "SELECT 1 AS f, arrow_cast(t, 'Dictionary(Int8, Int16)') AS t FROM (VALUES (NULL), (4)) v(t)";
    let frame = ctx.sql(query).await.unwrap();
    let builder = BitemporalTable::builder(Arc::clone(frame.schema().inner()));
    let builder = builder.system_time("f", "t").open_end_value(OpenEndValue::Max);
    let table = builder.clone().build_from_dataframe(frame).await.unwrap();
    ctx.register_table("t", Arc::new(table)).unwrap();
    assert_eq!(lines(&ctx, ENDS).await, ["32767", "4"]);
    let error = builder.system_versioning(true).build([]).unwrap_err();
    assert_mentions(&error.to_string(), &["versioned", "open_end_value"]);
}

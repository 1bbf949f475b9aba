//! An error names its cause, and the fix that it gives works.

use crate::common::{assert_mentions, context, error_of, lines, run_all, with_three_rows};

#[tokio::test]
async fn time_travel_on_a_view_points_into_the_view() {
    let ctx = context();
    let script = "CREATE TABLE t (n INT) WITH SYSTEM VERSIONING; CREATE VIEW v AS SELECT n FROM t";
    run_all(&ctx, script).await;
    let error = error_of(&ctx, "SELECT * FROM v FOR SYSTEM_TIME ALL").await;
    assert_mentions(&error, &["'v' is a view", "inside its query"]);
}

#[tokio::test]
async fn a_portion_that_is_too_fine_is_shown_as_a_time() {
    let ctx = context();
    run_all(&ctx, "CREATE TABLE t (f DATE, e DATE, PERIOD FOR p (f, e)) WITH SYSTEM VERSIONING")
        .await;
    let time = "to_timestamp('2024-05-06T07:08:09')";
    let error =
        error_of(&ctx, &format!("DELETE FROM t FOR PORTION OF p FROM {time} TO NULL")).await;
    assert_mentions(&error, &["2024-05-06T07:08:09", "current_date"]);
    run_all(&ctx, "DELETE FROM t FOR PORTION OF p FROM current_date TO NULL").await;
}

#[tokio::test]
async fn a_null_is_blamed_on_its_own_column() {
    let ctx = context();
    run_all(&ctx, "CREATE TABLE t (id INT PRIMARY KEY, n INT NOT NULL) WITH SYSTEM VERSIONING")
        .await;
    for (sql, column) in [
        ("INSERT INTO t VALUES (NULL, 1)", "\"id\""),
        ("INSERT INTO t (n, id) VALUES (1, 1), (NULL, 2)", "\"n\""),
        ("CREATE TABLE u (k INT NOT NULL) WITH SYSTEM VERSIONING AS VALUES (1), (NULL)", "'k'"),
    ] {
        assert_mentions(&error_of(&ctx, sql).await, &[column]);
    }
}

#[tokio::test]
async fn an_asof_join_is_refused_with_a_query_that_does_its_work() {
    let ctx = with_three_rows(context()).await;
    for join in [
        "ASOF JOIN t b MATCH_CONDITION (a.e >= b.f) ON a.id = b.id",
        "ASOF JOIN t b ON a.id = b.id AND a.e >= b.f",
        "ASOF LEFT JOIN t b ON a.id = b.id AND a.e >= b.f",
    ] {
        let error = error_of(&ctx, &format!("SELECT * FROM t a {join}")).await;
        assert_mentions(&error, &["ASOF JOIN", "QUALIFY row_number()"]);
        assert!(!error.contains("Span"), "{error}");
    }
    let sql = "SELECT a.id, b.v FROM t a JOIN t b ON b.f <= a.f \
         QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY b.f DESC, b.v) = 1 ORDER BY 1";
    assert_eq!(lines(&ctx, sql).await, ["1 10", "2 10", "3 30"]);
}

#[tokio::test]
async fn reset_restores_each_setting() {
    let ctx = context();
    let show =
        "SELECT name, value FROM information_schema.df_settings WHERE name LIKE 'bitemporal%'";
    let defaults = lines(&ctx, show).await;
    let script = "SET bitemporal.commit_time = '2024-01-01'; SET bitemporal.max_steps = 5;
        RESET bitemporal.commit_time; RESET BITEMPORAL.MAX_STEPS";
    run_all(&ctx, script).await;
    assert_eq!(lines(&ctx, show).await, defaults);
    assert_mentions(&error_of(&ctx, "RESET bitemporal.nothing").await, &["no setting"]);
}

#[test]
fn help_lists_a_functions_arguments() {
    use datafusion_bitemporal::internal::function_help;
    assert_mentions(&function_help("WINDOW_ROWS").unwrap(), &["window_rows(input, ", "sys_slide"]);
    assert_mentions(&function_help("temporal_join").unwrap(), &["(input, input, ", "keys"]);
    assert_mentions(&function_help("prorated_sum").unwrap(), &["(x)", "window_aggregate"]);
    assert_eq!(function_help("sum"), None);
}

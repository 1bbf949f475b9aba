//! Nothing that a user can type panics.

use fastrand::Rng;

use crate::common::{context, index_query, try_batches};

const TYPES: [&str; 9] = [
    "Int8",
    "UInt8",
    "Int64",
    "UInt64",
    "Date32",
    "Date64",
    "Timestamp(s)",
    "Timestamp(ns, \"America/Denver\")",
    "Timestamp(ms, \"+14:00\")",
];

const TIMES: &[&str] = &[
    "0",
    "1",
    "-1",
    "127",
    "-9223372036854775808",
    "-9223372036854775806",
    "9223372036854775806",
    "9223372036854775807",
    "18446744073709551615",
    "1e300",
    "0.5",
    "'0001-01-01'",
    "'9999-12-31 23:59:59'",
    "'1970-01-02'",
    "'2262-04-11'",
    "now()",
    "arrow_cast(2147483647, 'Date32')",
    "arrow_cast(-9223372036854775807, 'Timestamp(s)')",
    "'é'",
    "''",
    "[1]",
    "true",
    "1 / 0",
];

const LENGTHS: &[&str] = &[
    "0",
    "1",
    "-1",
    "100",
    "9223372036854775807",
    "-9223372036854775808",
    "4611686018427387904",
    "1e300",
    "-1e38",
    "'1 day'",
    "'-1 day'",
    "'1 month'",
    "'-1 month'",
    "'2147483647 months'",
    "'-2147483648 days'",
    "'1 nanosecond'",
    "'1 second'",
    "'100 years'",
    "'99999999999999999999 days'",
    "'1.5 months'",
    "arrow_cast(9223372036854775807, 'Duration(s)')",
    "'day'",
];

#[tokio::test(flavor = "multi_thread")]
async fn extreme_arguments_give_an_answer_or_an_error() {
    let ctx = context();
    for (number, data_type) in TYPES.iter().enumerate() {
        let column = |name: &str| format!("arrow_cast({name}, '{data_type}')");
        let (from, to) = (column("a"), column("b"));
        let rows = format!(
            "SELECT {from} AS sys_from, {to} AS sys_to, {from} AS app_from, {to} AS app_to FROM (VALUES (0, 100), (5, NULL)) AS t(a, b)"
        );
        index_query(&ctx, &format!("t{number}"), &rows).await.unwrap();
    }
    let mut answers = 0;
    for seed in 0..4000 {
        let rng = &mut Rng::with_seed(seed);
        let axis = rng.choice(["sys", "app"]).unwrap();
        let test = rng.choice(["at_end", "overlaps", "starts", "ends", "covers"]).unwrap();
        let mut arguments = format!("t{}, {axis}_match => '{test}'", rng.usize(..TYPES.len()));
        let choices = [
            ("start", TIMES),
            ("until", TIMES),
            ("range", LENGTHS),
            ("slide", LENGTHS),
            ("start_slide", LENGTHS),
            ("closed", &["'left'", "'right'"]),
        ];
        for (name, values) in choices {
            if rng.u8(..3) == 0 {
                arguments += &format!(", {axis}_{name} => {}", rng.choice(values).unwrap());
            }
        }
        arguments += rng
            .choice([
                "",
                ", slides => 0",
                ", slides => 3",
                ", slides => 3",
                ", slides => 1e30",
                ", ratio => '4294967295:0'",
            ])
            .unwrap();
        let sql = format!("SELECT * FROM window_aggregate({arguments}) LIMIT 4");
        match try_batches(&ctx, &sql).await {
            Ok(_) => answers += 1,
            Err(error) => {
                assert!(error.to_string().starts_with("Error during planning"), "{sql}\n{error}")
            }
        }
    }
    assert!(answers > 300, "many calls should be valid, but only {answers} were");
}

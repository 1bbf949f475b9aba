//! Whether the first line of a text file is a header.

use crate::common::{assert_mentions, lines, load_listed};

const COLUMNS: &str = "(id VARCHAR, n INT, f DATE, t DATE)";
const PERIOD: &str = "system_time=f,t";
const ROWS: &str = "a,1,2024-01-01,2024-02-01\nb,2,2024-01-02,\n";

async fn ids(text: &str, options: &str) -> Vec<String> {
    lines(&load_listed(COLUMNS, text, options).await.unwrap(), "SELECT id FROM t").await
}

#[tokio::test]
async fn a_first_line_that_fits_the_column_list_is_a_row() {
    for separator in ["\t", ",", ";", "|"] {
        for above in [
            "",
            "\u{feff}",
            "Staff\n\n",
            "id,n,f,t\n",
            "code,count,since,until\n",
            "2023,2024,since,until\n",
        ] {
            let text = format!("{above}{ROWS}").replace(',', separator);
            assert_eq!(ids(&text, PERIOD).await, ["a", "b"], "{text}");
        }
    }
    assert_eq!(ids(&format!(",,2024-01-01,\n{ROWS}"), PERIOD).await, ["NULL", "a", "b"]);
    assert_eq!(ids("a,b,c,d,e\t1\t2024-01-01\t\\N\n", PERIOD).await, ["a,b,c,d,e"]);
}

#[tokio::test]
async fn a_first_row_with_a_bad_value_is_not_taken_for_a_header() {
    let outcome =
        load_listed(COLUMNS, &format!("z,one,2024-01-01,2024-02-01\n{ROWS}"), PERIOD).await;
    assert_mentions(
        &outcome.err().expect("it should be refused").to_string(),
        &["line 1 has 'one'"],
    );
}

#[tokio::test]
async fn has_header_wins() {
    assert_eq!(ids(ROWS, &format!("{PERIOD}; format.has_header=true")).await, ["b"]);
}

#[tokio::test]
async fn a_header_of_years_is_known_by_a_name_in_its_own_column() {
    let (columns, text) = ("(id VARCHAR, n INT, f INT, t INT)", "id,2022,2023,2024\na,1,2,3\n");
    let ctx = load_listed(columns, text, PERIOD).await.unwrap();
    assert_eq!(lines(&ctx, "SELECT id FROM t").await, ["a"]);
}

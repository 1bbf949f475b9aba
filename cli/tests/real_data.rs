//! Published data, against answers computed with DuckDB. The files are not in this repository:
//! docs/development.md says where they come from.

use std::path::PathBuf;

use crate::run::csv;

fn data_file(name: &str) -> String {
    let folder = std::env::var_os("BITEMPORAL_DATA")
        .expect("set BITEMPORAL_DATA to the folder with the files");
    PathBuf::from(folder).join(name).canonicalize().unwrap().display().to_string()
}

/// The last `lines` lines that `sql` prints.
fn answer(sql: &str, lines: usize) -> Vec<String> {
    let mut output = csv(tempfile::tempdir().unwrap().path(), sql);
    output.split_off(output.len() - lines)
}

const FLU_QUERY: &str = "SELECT sys_window_end, n, total, most FROM window_aggregate(flu,
    sys_start => '2025-01-04', sys_slide => '7 days', slides => 5, app_start => '2025-01-01', filter => location <> 'US',
    aggregates => 'count(*) AS n, sum(observation) AS total, max(observation) AS most')";

const FLU_ANSWER: [&str; 6] = [
    "2025-01-04,0,,",
    "2025-01-11,52,38217,3598",
    "2025-01-18,52,38217,3598",
    "2025-01-25,52,36376,3812",
    "2025-02-01,52,38066,3838",
    "2025-02-08,52,38102,3838",
];

const GDP_QUERY: &str = "SELECT sys_window_end, value FROM window_rows(gdp,
    sys_start => '2009-01-01', sys_slide => '3 months', slides => 2, app_start => '2008-10-01', filter => id = 'US')";

const GDP_ANSWER: [&str; 3] =
    ["2009-01-01,2881250.0", "2009-04-01,2880525.0", "2009-07-01,3285475.0"];

#[test]
#[ignore = "needs BITEMPORAL_DATA"]
fn flu_admissions_with_ends_from_lead() {
    let file = data_file("flusight_hosp_vintages.csv");
    let sql = format!(
        "CREATE EXTERNAL TABLE raw (as_of DATE, target VARCHAR, target_end_date DATE, location VARCHAR, location_name VARCHAR,
           observation VARCHAR, weekly_rate VARCHAR) STORED AS CSV LOCATION '{file}';
         COPY (SELECT location, TRY_CAST(observation AS BIGINT) AS observation, as_of,
             lead(as_of) OVER (PARTITION BY location, target_end_date ORDER BY as_of) AS superseded,
             target_end_date - INTERVAL '6 days' AS week_start, target_end_date + INTERVAL '1 day' AS week_end
           FROM raw) TO 'flu.parquet';
         CREATE EXTERNAL TABLE flu STORED AS BITEMPORAL LOCATION 'flu.parquet'
           OPTIONS ('bitemporal.system_time' 'as_of,superseded', 'bitemporal.application_time' 'week_start,week_end');
         {FLU_QUERY}"
    );
    assert_eq!(answer(&sql, 6), FLU_ANSWER);
}

#[test]
#[ignore = "needs BITEMPORAL_DATA"]
fn gdp_revisions_with_ends_from_lead() {
    let file = data_file("gdp_vintages.csv");
    let sql = format!(
        "COPY (SELECT *, lead(pub_date) OVER (PARTITION BY id, time ORDER BY pub_date) AS superseded,
             time + INTERVAL '3 months' AS quarter_end FROM '{file}') TO 'gdp.parquet';
         CREATE EXTERNAL TABLE gdp STORED AS BITEMPORAL LOCATION 'gdp.parquet'
           OPTIONS ('bitemporal.system_time' 'pub_date,superseded', 'bitemporal.application_time' 'time,quarter_end');
         {GDP_QUERY}"
    );
    assert_eq!(answer(&sql, 3), GDP_ANSWER);
}

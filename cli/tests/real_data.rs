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

const GDP_OPTIONS: [(&str, &str); 5] = [
    ("system_time", "pub_date"),
    ("versions", "snapshots"),
    ("key", "id"),
    ("application_time", "time"),
    ("application_length", "3 months"),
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

fn create(table: &str, file: &str, options: &[(&str, &str)]) -> String {
    let options: Vec<_> =
        options.iter().map(|(name, value)| format!("'bitemporal.{name}' '{value}'")).collect();
    format!(
        "CREATE EXTERNAL TABLE {table} STORED AS BITEMPORAL LOCATION '{}' OPTIONS ({})",
        data_file(file),
        options.join(", ")
    )
}

#[test]
#[ignore = "needs BITEMPORAL_DATA"]
fn flu_admissions_as_published() {
    let options = [
        ("system_time", "as_of"),
        ("key", "location"),
        ("application_time", ",target_end_date"),
        ("application_length", "7 days"),
        ("application_end", "inclusive"),
    ];
    assert_eq!(
        answer(
            &format!("{}; {FLU_QUERY}", create("flu", "flusight_hosp_vintages.csv", &options)),
            6
        ),
        FLU_ANSWER
    );
}

#[test]
#[ignore = "needs BITEMPORAL_DATA"]
fn gdp_snapshots_as_published() {
    let create = create("gdp", "gdp_vintages.csv", &GDP_OPTIONS);
    assert_eq!(answer(&format!("{create}; {GDP_QUERY}"), 3), GDP_ANSWER);
    let swiss = "SELECT sys_window_end, count FROM window_aggregate(gdp, sys_start => '2003-10-01', sys_slide => '3 months', slides => 1,
        app_start => '1980-01-01', filter => id = 'CHE'); SELECT count FROM window_aggregate(gdp)";
    assert_eq!(
        answer(&format!("{create}; {swiss}"), 4),
        ["2003-10-01,1", "2004-01-01,0", "count", "716"]
    );
}

#[test]
#[ignore = "needs BITEMPORAL_DATA"]
fn senate_terms_as_published() {
    let create = create("terms", "us_legislator_terms.csv", &[("application_time", "start,end")]);
    let query = "SELECT party, count FROM window_aggregate(terms, app_start => '2020-01-01', filter => type = 'sen', group_by => party) ORDER BY party";
    assert_eq!(
        answer(&format!("{create}; {query}"), 3),
        ["Democrat,31", "Independent,2", "Republican,36"]
    );
}

#[test]
#[ignore = "needs BITEMPORAL_DATA"]
fn senate_and_house_terms_of_one_state_that_overlap() {
    let create = create("terms", "us_legislator_terms.csv", &[("application_time", "start,end")]);
    let ours = "SELECT count(*) FROM temporal_join(terms, terms, keys => 'state = state') WHERE left_type = 'sen' AND right_type = 'rep'";
    let ordinary = "SELECT count(*) FROM terms s JOIN terms h ON s.state = h.state AND s.start < h.end AND h.start < s.end \
                    WHERE s.type = 'sen' AND h.type = 'rep'";
    for query in [ours, ordinary] {
        assert_eq!(answer(&format!("{create}; {query}"), 1), ["2879"]);
    }
}

/// There is no published answer for this file, so DataFusion's own reader and SQL give one.
#[test]
#[ignore = "needs BITEMPORAL_DATA"]
fn covid_revisions_as_published() {
    let file = "delphi_covid_revisions_ca_fl.csv";
    let options = [
        ("system_time", "version"),
        ("key", "geo_value"),
        ("application_time", "time_value"),
        ("application_length", "1 day"),
    ];
    let summary = "count(*), min(percent_cli), round(sum(case_rate_7d_av), 4)";
    let ours = format!(
        "{}; SELECT {summary} FROM window_rows(covid, sys_start => '2021-01-01')",
        create("covid", file, &options)
    );
    let plain = format!(
        "SELECT {summary} FROM (SELECT *, row_number() OVER (PARTITION BY geo_value, time_value ORDER BY version DESC) AS age
         FROM '{}' WHERE version <= DATE '2021-01-01') WHERE age = 1",
        data_file(file)
    );
    assert_eq!(answer(&ours, 1), answer(&plain, 1));
}

/// A summary of the latest `value` of each of `keys` that was known on each of some `days`.
fn latest_known(
    create: &str,
    days: (&str, usize),
    keys: &str,
    [key, start, value]: [&str; 3],
) -> Vec<String> {
    let (first, count) = days;
    let query = format!(
        "WITH days AS (SELECT DATE '{first}' + CAST(n AS INT) AS day, k FROM range({count}) r(n), (VALUES {keys}) v(k))
         SELECT count(*), count(right_{start}), sum(CAST(day AS INT) - CAST(right_{start} AS INT)), {value}
         FROM asof_join(days, t, keys => 'k = {key}', sys_time => day, app_time => day)"
    );
    answer(&format!("{create}; {query}"), 1)
}

#[test]
#[ignore = "needs BITEMPORAL_DATA"]
fn the_latest_covid_figure_known_on_each_day() {
    let options =
        [("system_time", "version"), ("key", "geo_value"), ("application_time", "time_value")];
    let create = create("t", "delphi_covid_revisions_ca_fl.csv", &options);
    let columns = ["geo_value", "time_value", "round(sum(right_case_rate_7d_av), 3)"];
    assert_eq!(
        latest_known(&create, ("2020-05-25", 600), "('ca'), ('fl')", columns),
        ["1200,1184,3168,29800.816"]
    );
}

#[test]
#[ignore = "needs BITEMPORAL_DATA"]
fn the_latest_gdp_figure_known_on_each_day() {
    let (create, keys) =
        (create("t", "gdp_vintages.csv", &GDP_OPTIONS), "('CHE'), ('US'), ('EA'), ('JP')");
    let columns = ["id", "time", "sum(CAST(round(right_value) AS BIGINT))"];
    assert_eq!(
        latest_known(&create, ("2002-09-01", 8200), keys, columns),
        ["32800,32680,4471972,1152178514057"]
    );
}

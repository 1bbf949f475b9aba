//! Every SQL example in the docs runs, and prints what the page shows after it.

use crate::run::{repository, run};

/// The fenced blocks of a page that are in `language`.
fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .collect()
}

fn check(name: &str, preamble: &str) {
    let page = std::fs::read_to_string(repository().join("docs").join(name)).unwrap();
    let sql = [vec![preamble], blocks(&page, "sql")].concat().join(";\n");
    let outcome = run(repository(), &["-q", &format!("--command={sql}")]);
    assert_eq!(outcome.stderr, "");
    let lines = |text: &str| {
        text.lines().filter(|line| !line.is_empty()).map(str::to_owned).collect::<Vec<_>>()
    };
    assert_eq!(lines(&outcome.stdout), lines(&blocks(&page, "text").concat()));
}

#[test]
fn loading() {
    check("loading.md", "");
}

#[test]
fn windows() {
    let tour = std::fs::read_to_string(repository().join("examples/tour.sql")).unwrap();
    check("windows.md", tour.split_once(";\n").unwrap().0);
}

#[test]
fn sql_2011() {
    check("sql2011.md", "");
}

#[test]
fn operators() {
    check("operators.md", "");
}

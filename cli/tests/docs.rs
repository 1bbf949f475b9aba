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

/// What a page's examples take for granted.
fn preamble(page: &str) -> String {
    let tour = std::fs::read_to_string(repository().join("examples/tour.sql")).unwrap();
    match page.contains("examples/tour.sql)") {
        true => tour.split_once(";\n").unwrap().0.to_owned(),
        false => String::new(),
    }
}

fn lines(text: &str) -> Vec<String> {
    text.lines().filter(|line| !line.is_empty()).map(str::to_owned).collect()
}

#[test]
fn every_page_prints_what_it_shows() {
    let mut examples = 0;
    for entry in std::fs::read_dir(repository().join("docs")).unwrap() {
        let (path, scratch) = (entry.unwrap().path(), tempfile::tempdir().unwrap());
        if path.extension().is_none_or(|extension| extension != "md") {
            continue;
        }
        let page = std::fs::read_to_string(&path).unwrap();
        let statements = blocks(&page, "sql");
        assert_eq!(statements.len(), page.matches("```sql").count(), "{}", path.display());
        if statements.is_empty() {
            continue;
        }
        examples += statements.len();
        // An example may write, so it runs beside a copy of the files that it reads.
        for folder in [
            "examples",
            "examples/recipes",
            "examples/recipes/sql_server",
            "examples/recipes/stock",
        ] {
            std::fs::create_dir(scratch.path().join(folder)).unwrap();
            let files = std::fs::read_dir(repository().join(folder)).unwrap().map(Result::unwrap);
            for file in files.filter(|file| file.path().is_file()) {
                let copy = scratch.path().join(folder).join(file.file_name());
                std::fs::copy(file.path(), copy).unwrap();
            }
        }
        let sql = format!("{};\n{}", preamble(&page), statements.join(";\n"));
        let outcome = run(scratch.path(), &["-q", &format!("--command={sql}")]);
        assert_eq!(outcome.stderr, "", "{}", path.display());
        assert_eq!(
            lines(&outcome.stdout),
            lines(&blocks(&page, "text").concat()),
            "{}",
            path.display()
        );
    }
    assert!(examples > 10, "only {examples} examples were found");
}

#[test]
fn the_readme_shows_what_the_tour_prints() {
    let readme = std::fs::read_to_string(repository().join("README.md")).unwrap();
    let outcome = run(repository(), &["-q", "-f", "examples/tour.sql"]);
    assert!(outcome.stdout.contains(blocks(&readme, "text")[0]), "{}", outcome.stdout);
}

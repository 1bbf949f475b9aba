//! All integration tests, in one binary, since each one links DataFusion.

mod aggregates;
mod common;
mod derived;
mod execution;
mod files;
mod hostile_arguments;
mod optimizer;
mod oracle;
mod random_windows;
mod rust_api;
mod sql_logic;
mod untidy_text;

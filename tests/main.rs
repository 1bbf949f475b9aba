//! All integration tests, in one binary, since each one links DataFusion.

mod aggregates;
mod common;
mod derived;
mod execution;
mod export;
mod files;
mod follow;
mod hostile_arguments;
mod interval_joins;
mod large_sql;
mod loading_traps;
mod mariadb;
mod narrow_dictionaries;
mod optimizer;
mod oracle;
mod random_operators;
mod random_windows;
mod random_writes;
mod range_aggregates;
mod rust_api;
mod sql_logic;
mod storage;
mod storage_faults;
mod transactions;
mod untidy_text;
mod write_model;

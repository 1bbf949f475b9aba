//! The statements that change rows: `INSERT`, `UPDATE`, `DELETE`, `MERGE` and their kin.
//!
//! DataFusion gives a table only the filters that it can scrape from an optimized plan, so that
//! `WHERE false` arrives as no filter at all. Instead, the statement is captured whole before it is
//! optimized. When it runs it takes the table's turn, runs its own query, and commits the result.

mod action;
mod exec;
mod merge;
mod merge_lookup;
mod node;
mod nullable_values;
mod overwrite;
mod portion;
mod query;
mod replace;
mod statement;

pub(crate) use action::overwrite;
pub(crate) use merge::expand_merge;
pub(crate) use node::{CaptureWrites, ExpandWrites, WriteNode};
pub(crate) use nullable_values::with_nullable_values;
pub(crate) use query::execute_optimized;

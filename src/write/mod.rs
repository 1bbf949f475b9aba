//! `INSERT`, `UPDATE` and `DELETE`.
//!
//! DataFusion gives a table only the filters that it can scrape from an optimized plan, so that
//! `WHERE false` arrives as no filter at all. Instead, the statement is captured whole before it is
//! optimized. When it runs it takes the table's turn, runs its own query, and commits the result.

mod exec;
mod node;
mod nullable_values;
mod overwrite;
mod portion;
mod query;
mod statement;

pub(crate) use node::{CaptureWrites, WriteNode};
pub(crate) use nullable_values::with_nullable_values;

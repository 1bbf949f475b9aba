//! `INSERT`, `UPDATE` and `DELETE`.
//!
//! DataFusion gives a table only the filters that it can scrape from an optimized plan, so that
//! `WHERE false` arrives as no filter at all. Instead, the statement is captured whole before it is
//! optimized. When it runs it takes the table's turn, runs its own query, and commits the result.

mod capture;
mod exec;
mod nullable_values;
mod overwrite;
mod portion;
mod statement;

pub(crate) use capture::CaptureWrites;
pub(crate) use nullable_values::with_nullable_values;

//! Bitemporal tables and sliding windows for [Apache DataFusion](https://datafusion.apache.org).
//!
//! A [`BitemporalTable`] holds rows with a system period (when each was recorded), an application
//! period (when it was true), or both, and keeps an index over them. [`register`] adds the SQL
//! functions that slide windows over such tables. [`Window`] does the same with no SQL.
//! [`Timeline`] has the temporal operators, [`TemporalSql`] adds SQL:2011,
//! and a [`Transaction`] writes to a versioned table. The [`guide`] is the manual of the SQL.
//!
//! ```
//! use std::sync::Arc;
//!
//! use datafusion::assert_batches_eq;
//! use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
//! use datafusion::prelude::SessionContext;
//! use datafusion_bitemporal::BitemporalTable;
//!
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! let ctx = SessionContext::new();
//! datafusion_bitemporal::register(&ctx)?;
//!
//! // A balance of 50 was recorded at time 1, and corrected to 40 at time 3.
//! let batch = record_batch!(
//!     ("balance", Int64, [50, 40]),
//!     ("sys_from", Int64, [1, 3]),
//!     ("sys_to", Int64, [Some(3), None])
//! )?;
//! let accounts = BitemporalTable::builder(batch.schema())
//!     .system_time("sys_from", "sys_to")
//!     .build([batch])?;
//! ctx.register_table("accounts", Arc::new(accounts))?;
//!
//! let sql = "SELECT sys_window_end AS known_at, balance FROM window_rows(accounts, sys_slide => 1)";
//! assert_batches_eq!(
//!     [
//!         "+----------+---------+",
//!         "| known_at | balance |",
//!         "+----------+---------+",
//!         "| 1        | 50      |",
//!         "| 2        | 50      |",
//!         "| 3        | 40      |",
//!         "+----------+---------+",
//!     ],
//!     &ctx.sql(sql).await?.collect().await?
//! );
//! # Ok(())
//! # }
//! ```

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

mod asof;
mod export;
mod frame;
#[cfg(doc)]
pub mod guide;
#[doc(hidden)]
pub mod internal;
mod live;
mod load;
mod location;
mod lowering;
mod memory;
mod on_demand;
mod register;
mod sql;
mod sql2011;
mod storage;
mod table;
mod timeline;
mod values;
mod view;
mod window;
mod write;

pub use asof::AsofJoin;
pub use live::Transaction;
pub use load::{OpenEndValue, Versions};
pub use register::{WithBitemporal, register};
pub use sql2011::TemporalSql;
pub use storage::WriteConflict;
pub use table::{BitemporalTable, BitemporalTableBuilder};
pub use timeline::Timeline;
pub use values::{Length, Time};
pub use window::{AxisWindow, Closed, Match, Window};

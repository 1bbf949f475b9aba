//! Bitemporal tables larger than one machine, on
//! [`datafusion-distributed`](datafusion_distributed).
//!
//! Each [`Worker`] loads, indexes and keeps some of a table's partitions. A [`Coordinator`] makes a
//! session plan its queries over their bounds, and run them there. The SQL stays the same.
//!
//! ```
//! use datafusion::prelude::SessionContext;
//! use datafusion_bitemporal_cluster::{Coordinator, Worker};
//!
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! # let shared = folder.path().to_str().unwrap();
//! let worker = Worker::builder().data_root(shared).bind("127.0.0.1:0").await?;
//! let ctx = SessionContext::new();
//! Coordinator::new([worker.url()]).register(&ctx)?;
//! tokio::spawn(worker.serve());
//!
//! let shared = shared.replace('\'', "''");
//! let period = "OPTIONS ('bitemporal.system_time' 'a,b')";
//! let write = format!("COPY (SELECT 1 AS a, 5 AS b) TO '{shared}' STORED AS BITEMPORAL {period}");
//! ctx.sql(&write).await?.collect().await?;
//! ctx.sql(&format!("CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{shared}' {period}")).await?;
//! let rows = ctx.sql("SELECT * FROM window_rows(t, sys_slide => 1)").await?;
//! assert_eq!(rows.count().await?, 4);
//! # Ok(())
//! # }
//! ```

mod channels;
mod codec;
mod coordinator;
mod plans;
mod profile;
mod settings;
mod token;
mod worker;

pub use coordinator::Coordinator;
pub use worker::{Worker, WorkerBuilder};

/// Plans cross the network in a form that any release may change, so all machines must run one.
const RELEASE: &str = concat!(env!("CARGO_PKG_NAME"), " ", env!("CARGO_PKG_VERSION"));

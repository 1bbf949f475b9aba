//! The manual. Each page is a file of the repository's `docs` folder, where its links and figures work.

#[doc = include_str!("../docs/loading.md")]
pub mod loading {}

#[doc = include_str!("../docs/change-logs.md")]
pub mod change_logs {}

#[doc = include_str!("../docs/windows.md")]
pub mod windows {}

#[doc = include_str!("../docs/operators.md")]
pub mod operators {}

#[doc = include_str!("../docs/as-of-joins.md")]
pub mod as_of_joins {}

#[doc = include_str!("../docs/sql2011.md")]
pub mod sql2011 {}

#[doc = include_str!("../docs/writes.md")]
pub mod writes {}

#[doc = include_str!("../docs/storage.md")]
pub mod storage {}

#[doc = include_str!("../docs/on-demand.md")]
pub mod on_demand {}

#[doc = include_str!("../docs/views.md")]
pub mod views {}

#[doc = include_str!("../docs/cluster.md")]
pub mod cluster {}

#[doc = include_str!("../docs/command-line.md")]
pub mod command_line {}

#[doc = include_str!("../docs/performance.md")]
pub mod performance {}

#[doc = include_str!("../docs/differences.md")]
pub mod differences {}

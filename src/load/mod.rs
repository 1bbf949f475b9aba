//! Turns files and batches into a table.

mod factory;
mod files;
mod layout;
mod loader;
mod options;

pub(crate) use factory::BitemporalFactory;
pub(crate) use loader::Loader;
pub(crate) use options::{PeriodOption, TableOptions};

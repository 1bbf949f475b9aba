//! Keeps the library's warnings until Python can raise them. They come from threads that must not
//! wait for the GIL.

use std::sync::Mutex;

use datafusion_bitemporal_table::lock;
use log::{Level, LevelFilter, Log, Metadata, Record};
use pyo3::prelude::*;

use crate::runtime::is_forked;

static PENDING: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct WarningQueue;

impl Log for WarningQueue {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= Level::Warn && metadata.target().starts_with("datafusion_bitemporal")
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata()) {
            lock(&PENDING).push(record.args().to_string());
        }
    }

    fn flush(&self) {}
}

pub fn collect_from_now() {
    if log::set_logger(&WarningQueue).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
}

/// The warnings since the last call.
#[pyfunction]
pub fn take_warnings() -> Vec<String> {
    if is_forked() { Vec::new() } else { std::mem::take(&mut lock(&PENDING)) }
}

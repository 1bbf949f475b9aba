//! Three real worker processes on loopback.

mod caching;
mod failures;
mod load_options;
mod same_answers;
mod sql_logic;
mod transport;
mod workers;

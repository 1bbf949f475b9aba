//! The command line, run as a user runs it.

mod real_data;
mod run;
mod scripts;

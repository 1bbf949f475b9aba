//! The command line, run as a user runs it.

mod cluster;
mod declarations;
mod docs;
mod duration_warning;
mod load_warnings;
mod processes;
mod real_data;
mod run;
mod scripts;

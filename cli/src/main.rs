//! `datafusion-cli` with bitemporal tables and windows in it.

mod args;
mod cluster;
mod context;
mod editing;
mod progress;
mod prompt;
mod script;
mod session;
mod shell;

use std::process::ExitCode;

use clap::Parser;
use datafusion::error::Result;

use args::Args;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> ExitCode {
    let filter = env_logger::Env::default().default_filter_or("error,datafusion_bitemporal=warn");
    env_logger::Builder::from_env(filter).format_timestamp(None).format_target(false).init();
    let outcome = run(Args::parse()).await;
    datafusion_bitemporal::internal::wait_for_saved_indexes().await;
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{}", error.strip_backtrace());
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args) -> Result<()> {
    if !args.quiet {
        println!(
            "bitemporal-cli {}, on DataFusion {}",
            env!("CARGO_PKG_VERSION"),
            datafusion::DATAFUSION_VERSION
        );
    }
    // Scripts are named from where the user is, and their tables from the data path.
    let absolute = |paths: &[std::path::PathBuf]| {
        paths.iter().map(std::path::absolute).collect::<Result<Vec<_>, _>>()
    };
    let (files, startup_files) = (absolute(&args.file)?, absolute(&args.startup_files())?);
    let token = cluster::token(&args)?;
    if let Some(path) = &args.data_path {
        std::env::set_current_dir(path)?;
    }
    let mut shell = session::open(&args).await?;
    if let Some(address) = &args.worker {
        return cluster::serve(&shell.ctx, address, &args.data_root, token).await;
    } else if !args.workers.is_empty() {
        cluster::join(&shell.ctx, &args.workers, token)?;
    }
    for file in startup_files.iter().chain(&files) {
        shell.run_file(file).await?;
    }
    for command in &args.command {
        shell.run_script(command).await?;
    }
    if args.is_interactive() {
        prompt::run(&mut shell).await?;
    }
    Ok(())
}

//! The interactive prompt.

use std::path::Path;

use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::{DataFusionError, Result};
use datafusion_bitemporal::internal::function_help;
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::helper::CliHelper;
use rustyline::Editor;
use rustyline::error::ReadlineError;

use crate::editing::Editing;
use crate::shell::Shell;

/// The same file as `datafusion-cli` keeps.
const HISTORY: &str = ".history";

pub async fn run(shell: &mut Shell) -> Result<()> {
    let failed = |error: ReadlineError| DataFusionError::External(Box::new(error));
    let mut editor = Editor::new().map_err(failed)?;
    // A missing or read-only history is no reason to stop.
    let _ = editor.load_history(HISTORY);
    loop {
        let dialect = shell.ctx.state().config_options().sql_parser.dialect;
        editor.set_helper(Some(Editing(CliHelper::new(&dialect, shell.print.color))));
        let line = match editor.readline("> ") {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(failed(error)),
        };
        editor.add_history_entry(line.trim_end()).map_err(failed)?;
        let command = line
            .trim()
            .strip_prefix('\\')
            .map(|words| words.split_whitespace().collect::<Vec<_>>().join(" "));
        let work = async {
            match command.as_deref().map(str::parse) {
                None => shell.run_script(&line).await.map(|()| Next::Prompt),
                Some(Ok(command)) => obey(shell, command).await,
                Some(Err(())) => exec_err!("{} is not a command: \\? lists them", line.trim()),
            }
        };
        tokio::select! {
            outcome = work => match outcome {
                Ok(Next::Prompt) => {}
                Ok(Next::Quit) => break,
                Err(error) => eprintln!("{}", error.strip_backtrace()),
            },
            _ = tokio::signal::ctrl_c() => println!("^C"),
        }
    }
    let _ = editor.save_history(HISTORY);
    Ok(())
}

enum Next {
    Prompt,
    Quit,
}

async fn obey(shell: &mut Shell, command: Command) -> Result<Next> {
    if let Command::SearchFunctions(name) = &command
        && let Some(help) = function_help(name)
    {
        println!("{help}");
        return Ok(Next::Prompt);
    }
    match command {
        Command::Quit => return Ok(Next::Quit),
        Command::Include(Some(path)) => shell.run_file(Path::new(&path)).await?,
        Command::OutputFormat(None) => println!("Output format is {:?}.", shell.print.format),
        Command::OutputFormat(Some(setting)) => {
            let unknown = |()| {
                exec_datafusion_err!("\\pset has no setting '{setting}': try \\pset format csv")
            };
            setting.parse::<OutputFormat>().map_err(unknown)?.execute(&mut shell.print)?;
        }
        other => other.execute(&shell.ctx, &mut shell.print).await?,
    }
    Ok(Next::Prompt)
}

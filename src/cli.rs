//! The command line. A usage error exits with 2, and any other failure with 1.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{ArgMatches, CommandFactory, FromArgMatches, ValueHint};
use hvdf_runtime::Settings;
use hvdf_runtime::settings::{Loaded, Role, Sources};

use crate::{App, dev, import, simulator};

#[derive(Debug, clap::Parser)]
#[command(name = "hvdf", version, about, propagate_version = true)]
enum Command {
    /// Start a local Kafka and MongoDB, and the server on top of them
    Dev(dev::Args),
    /// Run ingest, a writer and query in one process, on one port
    Server(SettingsArgs),
    /// Take samples and configurations over HTTP, and publish the samples to Kafka
    Ingest(SettingsArgs),
    /// Read samples from Kafka and store them in MongoDB, and run the channels' tasks and listeners
    Writer(SettingsArgs),
    /// Answer reads from MongoDB, and serve the console
    Query(SettingsArgs),
    /// Validate the settings, and print those that `server` would use, with secrets hidden
    Check(SettingsArgs),
    /// Load files of JSON, CSV or line protocol through ingest
    Import(Box<import::Args>),
    /// Fill servers/load with made-up load figures, through ingest
    ServerMonitoringSimulator(simulator::Args),
    /// Print a script that completes commands and flags in a shell
    Completions {
        /// The shell to write the script for
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Settings come from the defaults, then FILE, then variables such as HVDF_HTTP__PORT, then --set."
)]
pub(crate) struct SettingsArgs {
    /// A settings file, in YAML or JSON
    #[arg(value_hint = ValueHint::FilePath)]
    file: Option<PathBuf>,
    /// Override one setting, as in --set http.port=9000; may be repeated
    #[arg(long = "set", value_name = "PATH=VALUE", value_parser = parse_override)]
    overrides: Vec<(String, String)>,
}

fn parse_override(text: &str) -> Result<(String, String), &'static str> {
    let (path, value) = text.split_once('=').filter(|(path, _)| !path.is_empty()).ok_or("write it as PATH=VALUE")?;
    Ok((path.to_owned(), value.to_owned()))
}

impl SettingsArgs {
    /// The settings, with `defaults` in place of the built-in ones.
    pub(crate) fn load(&self, role: Role, defaults: &[(&str, String)]) -> Result<Settings> {
        Ok(self.load_whole(role, defaults)?.settings)
    }

    fn load_whole(&self, role: Role, defaults: &[(&str, String)]) -> Result<Loaded> {
        let mut sources = Sources::new(self.file.clone());
        sources.defaults = defaults.iter().map(|(path, value)| ((*path).to_owned(), value.clone())).collect();
        sources.overrides = self.overrides.clone();
        let loaded = Settings::load(role, &sources)?;
        for warning in &loaded.warnings {
            eprintln!("warning: {warning}");
        }
        Ok(loaded)
    }
}

pub(crate) fn run(mut app: App) -> ExitCode {
    let own_commands = std::mem::take(&mut app.commands);
    let definition = Command::command().subcommands(own_commands.iter().map(|own| own.definition.clone()));
    let matches = definition.clone().get_matches();
    let own = matches.subcommand().and_then(|(name, arguments)| {
        Some((own_commands.into_iter().find(|own| own.definition.get_name() == name)?, arguments))
    });
    let outcome = match own {
        Some((own, arguments)) => (own.run)(arguments),
        None => run_builtin(app, definition, &matches),
    };
    outcome.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn run_builtin(app: App, mut definition: clap::Command, matches: &ArgMatches) -> Result<()> {
    let serve = |app: App, role, args: SettingsArgs| block_on(app.serve(role, args.load(role, &[])?));
    match Command::from_arg_matches(matches)? {
        Command::Dev(args) => block_on(dev::run(app, args)),
        Command::Server(args) => serve(app, Role::Server, args),
        Command::Ingest(args) => serve(app, Role::Ingest, args),
        Command::Writer(args) => serve(app, Role::Writer, args),
        Command::Query(args) => serve(app, Role::Query, args),
        Command::Check(args) => print(args.load_whole(Role::Server, &[])?.shown.as_bytes()),
        Command::Import(args) => import::run(*args),
        Command::ServerMonitoringSimulator(args) => simulator::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut definition, program_name(), &mut script);
            print(&script)
        }
    }
}

/// The name that this program was started by, which for a build with plugins of its own is not `hvdf`.
fn program_name() -> String {
    let path = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    path.file_name().map_or_else(|| "hvdf".into(), |name| name.to_string_lossy().into_owned())
}

/// Writes to standard output. A reader that has seen enough, as `head` has, is no failure.
fn print(text: &[u8]) -> Result<()> {
    match io::stdout().write_all(text) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command);
    // The process ends next. Shutting down would drop the MongoDB driver's tasks in an order that can make one panic.
    std::mem::forget(runtime);
    outcome
}

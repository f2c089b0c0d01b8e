//! The command line: parses the arguments, runs a command, and turns its result into an exit code.
//!
//! The doc comments on the `clap` types of this module and its children are the text of `--help`.

mod api_error;
mod body;
mod client;
mod confirm;
mod credits;
mod doctor;
mod document;
mod error;
mod escape;
mod exit;
mod explain;
mod import;
mod init;
mod keys;
mod limits;
mod local;
mod manifest;
mod openapi;
mod output;
mod parsers;
mod plans;
mod profiles;
mod remote;
mod source_file;
mod statement;
mod table;
mod token;
mod usage;
mod webhooks;
mod workspaces;
mod yaml;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::error::CliError;
#[cfg(any(test, feature = "fuzz"))]
pub use self::import::read_rows as read_import;
use crate::config::{Config, Flags};

/// API keys, quotas and usage metering for anything behind Envoy or Istio.
#[derive(Parser)]
#[command(name = "keyward", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the services
    Serve(Flags),
    /// Write a keyward.yaml and an envoy.yaml that work together
    Init(init::InitCommand),
    /// Make a config's routes of what you have
    Routes(openapi::RoutesCommand),
    /// Validate a config file
    Check(local::CheckCommand),
    /// Print a JSON Schema of the config file, for editors
    Schema,
    /// Bring the database up to this release's schema, and exit
    Migrate(local::MigrateCommand),
    /// Make plans, organizations and workspaces match a file
    Apply(manifest::ApplyCommand),
    /// Print plans, organizations and workspaces as a file for `apply`
    Export(manifest::ExportCommand),
    /// Manage workspaces
    Workspaces(workspaces::WorkspacesCommand),
    /// Manage plans
    Plans(plans::PlansCommand),
    /// Manage a workspace's keys
    Keys(Box<keys::KeysCommand>),
    /// Manage a workspace's data profiles
    Profiles(profiles::ProfilesCommand),
    /// Manage a workspace's prepaid credits
    Credits(credits::CreditsCommand),
    /// Report on usage and billing
    Usage(usage::UsageCommand),
    /// List the webhooks' deliveries, or send one again
    Webhooks(webhooks::WebhooksCommand),
    /// Show how the gateway would decide a request, without using quota
    Explain(explain::ExplainCommand),
    /// Prove an installation from outside, through its gateway
    Doctor(Box<doctor::DoctorCommand>),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Runs the `keyward` command with this process's arguments.
pub fn main() -> ExitCode {
    // It fails only if a provider is installed already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => exit::report(&error),
    }
}

fn run(command: Command) -> Result<(), CliError> {
    match command {
        Command::Serve(flags) => local::serve(flags),
        Command::Init(init) => init.run(),
        Command::Routes(routes) => routes.run(),
        Command::Check(check) => check.run(),
        Command::Schema => output::print(&format!("{:#}", Config::schema())),
        Command::Migrate(migrate) => migrate.run(),
        Command::Apply(apply) => apply.run(),
        Command::Export(export) => export.run(),
        Command::Workspaces(workspaces) => workspaces.run(),
        Command::Plans(plans) => plans.run(),
        Command::Keys(keys) => keys.run(),
        Command::Profiles(profiles) => profiles.run(),
        Command::Credits(credits) => credits.run(),
        Command::Usage(usage) => usage.run(),
        Command::Webhooks(webhooks) => webhooks.run(),
        Command::Explain(explain) => explain.run(),
        Command::Doctor(doctor) => doctor.run(),
        Command::Completions { shell } => print_completions(shell),
    }
}

fn print_completions(shell: clap_complete::Shell) -> Result<(), CliError> {
    // The generator panics when a write fails, as it does on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "keyward", &mut script);
    let script = String::from_utf8(script).map_err(CliError::Completions)?;
    output::print(script.trim_end())
}

//! Arguments in, exit code out.

mod body;
mod client;
mod confirm;
mod exit;
mod explain;
mod import;
mod init;
mod keys;
mod local;
mod output;
mod plans;
mod profiles;
mod remote;
mod table;
mod token;
mod usage;
mod workspaces;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::exit::Failure;
#[cfg(any(test, feature = "fuzz"))]
pub use self::import::read_rows as read_import;
use crate::config::Flags;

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
    /// Validate a config file
    Check(local::CheckCommand),
    /// Print a JSON Schema of the config file, for editors
    Schema,
    /// Bring the database up to this release's schema, and exit
    Migrate(local::MigrateCommand),
    /// Manage workspaces
    Workspaces(workspaces::WorkspacesCommand),
    /// Manage plans
    Plans(plans::PlansCommand),
    /// Manage a workspace's keys
    Keys(Box<keys::KeysCommand>),
    /// Manage a workspace's data profiles
    Profiles(profiles::ProfilesCommand),
    /// Report on usage and billing
    Usage(usage::UsageCommand),
    /// Show how the gateway would decide a request, without using quota
    Explain(explain::ExplainCommand),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Runs the `keyward` command with this process's arguments.
pub fn main() -> ExitCode {
    // It fails only if a provider is installed already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    exit::report(match Cli::parse().command {
        Command::Serve(flags) => local::serve(flags),
        Command::Init(init) => init.run(),
        Command::Check(check) => check.run(),
        Command::Schema => output::print(&format!("{:#}", crate::config::Config::schema())),
        Command::Migrate(migrate) => migrate.run(),
        Command::Workspaces(workspaces) => workspaces.run(),
        Command::Plans(plans) => plans.run(),
        Command::Keys(keys) => keys.run(),
        Command::Profiles(profiles) => profiles.run(),
        Command::Usage(usage) => usage.run(),
        Command::Explain(explain) => explain.run(),
        Command::Completions { shell } => completions(shell),
    })
}

fn completions(shell: clap_complete::Shell) -> Result<(), Failure> {
    // The generator panics when a write fails, as it does on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "keyward", &mut script);
    output::print(String::from_utf8(script)?.trim_end())
}

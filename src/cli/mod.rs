//! The command line: parses the arguments, runs a command, and turns its result into an exit code.
//!
//! The doc comments on the `clap` types of this module and its children are the text of `--help`.

mod api_error;
mod audit;
mod body;
mod client;
mod confirm;
mod credits;
mod dead_letters;
mod differences;
mod doctor;
mod document;
mod error;
mod escape;
mod exit;
mod explain;
mod features;
mod import;
mod init;
mod keys;
mod limits;
mod local;
mod manifest;
mod missing;
mod openapi;
mod orgs;
mod output;
mod overview;
mod paging;
mod parsers;
mod plans;
mod profiles;
mod remote;
mod replace;
mod roles;
mod server_info;
mod sites;
mod source_file;
mod sparkline;
mod subscribers;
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
use self::remote::ConnectionArgs;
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
    /// Run the server
    Serve(Flags),
    /// Write a keyward.yaml and an envoy.yaml that work together
    Init(init::InitCommand),
    /// Generate a config's routes from an OpenAPI document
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
    /// Report on all workspaces. Without a subcommand, their traffic and refusals
    Overview(overview::OverviewCommand),
    /// Manage workspaces. Each is one customer, with keys, a plan and a bill
    Workspaces(workspaces::WorkspacesCommand),
    /// Manage plans: the limits and prices that a workspace is on
    Plans(plans::PlansCommand),
    /// Manage a workspace's API keys
    Keys(Box<keys::KeysCommand>),
    /// Report on usage and billing. Without a subcommand, a workspace's summary
    Usage(Box<usage::UsageCommand>),
    /// Manage a workspace's prepaid credits
    Credits(credits::CreditsCommand),
    /// Manage a workspace's roles: named sets of permissions
    Roles(roles::RolesCommand),
    /// Manage a workspace's subscribers: its own end users, who hold keys
    Subscribers(subscribers::SubscribersCommand),
    /// Manage a workspace's sites: its websites, apps or environments
    Sites(sites::SitesCommand),
    /// Manage a workspace's data profiles: which records and fields a key may see
    Profiles(profiles::ProfilesCommand),
    /// Manage organizations: groups of workspaces
    Orgs(orgs::OrgsCommand),
    /// Show who changed what, newest first
    Audit(audit::AuditCommand),
    /// List the webhooks' deliveries, or send one again
    Webhooks(webhooks::WebhooksCommand),
    /// List or retry the usage that the database refused to store
    DeadLetters(dead_letters::DeadLettersCommand),
    /// Show who the server takes you for, and the workspaces that you can reach
    Me(server_info::MeCommand),
    /// Show the routes that the server has loaded, and where it looks for keys
    Gateway(ConnectionArgs),
    /// Show which use cases, profiles and sites the server's routes use
    Features(ConnectionArgs),
    /// Show how the gateway would decide a request, without using quota
    Explain(explain::ExplainCommand),
    /// Check that an installation works, by sending requests through its gateway
    Doctor(Box<doctor::DoctorCommand>),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Runs the `keyward` command with this process's arguments.
pub fn main() -> ExitCode {
    // It fails only if a provider is installed already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return exit::report_arguments(&error),
    };
    match run(cli.command) {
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
        Command::Overview(overview) => overview.run(),
        Command::Workspaces(workspaces) => workspaces.run(),
        Command::Plans(plans) => plans.run(),
        Command::Keys(keys) => keys.run(),
        Command::Profiles(profiles) => profiles.run(),
        Command::Credits(credits) => credits.run(),
        Command::Usage(usage) => usage.run(),
        Command::Webhooks(webhooks) => webhooks.run(),
        Command::Roles(roles) => roles.run(),
        Command::Subscribers(subscribers) => subscribers.run(),
        Command::Sites(sites) => sites.run(),
        Command::Orgs(orgs) => orgs.run(),
        Command::Audit(audit) => audit.run(),
        Command::DeadLetters(letters) => letters.run(),
        Command::Me(me) => me.run(),
        Command::Gateway(remote) => server_info::show_gateway(&remote),
        Command::Features(remote) => server_info::show_features(&remote),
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

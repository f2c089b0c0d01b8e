//! Measures the real `keyward` binary from outside, against its speed goals. `scripts/bench` runs
//! this.
//!
//! ```text
//! benchmarks/   what is measured; `benchmarks/mod.rs` lists them all
//! bench.rs      rounds, sizes and scratch space
//! load/         requests, and the checks on their answers
//! servers/      the processes: Keyward, Envoy, the stores, and what they are compared with
//! report.rs     the table of results
//! chart.rs      the same as a bar chart
//! ```
//!
//! Everything here shares one thread, which leaves the other cores to what is measured.

mod bench;
mod benchmarks;
mod chart;
mod load;
mod report;
mod servers;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use clap::{Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

use self::bench::Bench;
use self::benchmarks::Benchmark;
use self::report::Report;

/// With the time that cleaning up takes, under 15 minutes.
const DEADLINE: Duration = Duration::from_secs(14 * 60 + 30);

/// Measures Keyward against its speed goals, on loopback, and prints a Markdown table.
#[derive(Parser)]
#[command(
    name = "scripts/bench",
    bin_name = "scripts/bench",
    after_help = benchmarks::help(),
    disable_help_subcommand = true
)]
pub struct Options {
    /// Benchmarks or groups of them
    #[arg(default_value = "goals", value_name = "NAME")]
    names: Vec<String>,
    /// One short round at reduced sizes: shows that a benchmark works, and little else
    #[arg(long)]
    quick: bool,
    /// The binary to measure
    #[arg(
        long,
        value_name = "PATH",
        default_value = env!("CARGO_BIN_EXE_keyward"),
        hide_default_value = true
    )]
    keyward: PathBuf,
    /// A limitador-server binary, 2.0 or later, to compare with
    #[arg(long, value_name = "PATH")]
    limitador: Option<PathBuf>,
    /// An earlier keyward binary, to compare the CPU of a check and of storing usage with
    #[arg(long, value_name = "PATH")]
    earlier: Option<PathBuf>,
    /// Also write a bar chart of each result against its goal
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[arg(long, env = "ENVOY", default_value = "envoy", hide = true)]
    envoy: PathBuf,
    /// `cargo bench` passes this, and `cargo test --all-targets` does not.
    #[arg(long, hide = true)]
    bench: bool,
    #[command(subcommand)]
    server: Option<Server>,
}

#[derive(Subcommand)]
enum Server {
    /// Serve as the stock no-op
    #[command(hide = true)]
    Noop {
        addr: SocketAddr,
        /// Have Envoy call the rate limit service too
        #[arg(long)]
        two_calls: bool,
    },
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    if let Some(Server::Noop { addr, two_calls }) = options.server {
        tokio::runtime::Runtime::new()?.block_on(servers::noop::serve(addr, two_calls))?;
        return Ok(ExitCode::SUCCESS);
    }
    if !options.bench {
        eprintln!("Run this with scripts/bench.");
        return Ok(ExitCode::SUCCESS);
    }
    let chosen = benchmarks::select(&options)?;
    let mut report = Report::new(&options)?;
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(run(&options, &chosen, &mut report))?;
    println!("{report}");
    if let Some(file) = &options.svg {
        std::fs::write(file, chart::svg(&report.rows))
            .with_context(|| format!("cannot write {}", file.display()))?;
    }
    Ok(if report.failures.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// A benchmark owns its processes, so however it ends, dropping it stops them.
async fn run(options: &Options, chosen: &[&Benchmark], report: &mut Report) -> Result<()> {
    let extra_time: Duration = chosen.iter().map(|benchmark| benchmark.extra_time()).sum();
    let mut stop = Box::pin(stop_reason(DEADLINE + extra_time)?);
    let mut stopped = None;
    for benchmark in chosen {
        if let Some(reason) = stopped {
            report
                .failures
                .push((benchmark.name, format!("not run: {reason}")));
            continue;
        }
        eprintln!("==> {}", benchmark.name);
        let bench = Bench::new(options)?;
        let began = Instant::now();
        let outcome = tokio::select! {
            biased;
            reason = &mut stop => {
                stopped = Some(reason);
                Err(anyhow!(reason))
            }
            outcome = (benchmark.run)(&bench) => outcome,
        };
        if let Err(error) = outcome {
            eprintln!("failed: {error:#}\n{}", bench.log_tails());
            report.failures.push((benchmark.name, format!("{error:#}")));
        }
        for row in bench.into_rows() {
            report.rows.push((benchmark.name, row));
        }
        eprintln!("    took {} s", began.elapsed().as_secs());
    }
    Ok(())
}

/// Resolves at a signal or at the deadline, with the reason to stop.
fn stop_reason(deadline: Duration) -> Result<impl Future<Output = &'static str>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let deadline = tokio::time::sleep(deadline);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => "interrupted",
            _ = terminate.recv() => "terminated",
            _ = hangup.recv() => "hung up",
            () = deadline => "out of time",
        }
    })
}

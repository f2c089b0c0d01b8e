//! A child process, and what `/proc` says that it uses.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::bench::Bench;

/// How long anything may make no progress before it counts as hung.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(90);
/// The unit of the times in `/proc`, whatever the kernel's own tick.
const TICK: Duration = Duration::from_millis(10);

pub struct Process {
    name: &'static str,
    child: Child,
    /// Ends it at once, and its children with it.
    fatal_signal: &'static str,
}

impl Process {
    pub fn spawn(bench: &Bench<'_>, name: &'static str, command: &mut Command) -> Result<Self> {
        let log = File::create(bench.path(&format!("{name}.log")))?;
        // The caller's own settings must not point a server at a real database.
        for (variable, _) in std::env::vars_os() {
            let name = variable.to_string_lossy();
            let is_setting = name.starts_with("KEYWARD_") || name.starts_with("PG");
            let is_set_by_us = command.get_envs().any(|(set, _)| set == variable);
            if is_setting && !is_set_by_us {
                command.env_remove(variable);
            }
        }
        let child = command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn();
        let child =
            child.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        Ok(Self {
            name,
            child,
            fatal_signal: "KILL",
        })
    }

    pub fn killed_by(mut self, signal: &'static str) -> Self {
        self.fatal_signal = signal;
        self
    }

    /// Repeats `probe` until it holds, and fails at once if the process exits.
    pub async fn wait_until(
        &mut self,
        pause: Duration,
        mut probe: impl AsyncFnMut() -> bool,
    ) -> Result<()> {
        let began = Instant::now();
        while !probe().await {
            if let Some(status) = self.child.try_wait()? {
                bail!("{} ended early: {status}", self.name);
            }
            ensure!(
                began.elapsed() < HANG_TIMEOUT,
                "{} did not become ready",
                self.name
            );
            sleep(pause).await;
        }
        Ok(())
    }

    pub async fn listening(mut self, addr: SocketAddr) -> Result<Self> {
        self.wait_until(TICK, async || TcpStream::connect(addr).await.is_ok())
            .await?;
        Ok(self)
    }

    /// Waits for it to exit with 0.
    pub async fn finish(&mut self) -> Result<()> {
        let status = self.exit().await?;
        ensure!(status.success(), "{} failed: {status}", self.name);
        Ok(())
    }

    /// Ends it without letting it tidy up.
    pub async fn crash(&mut self) -> Result<()> {
        self.signal(self.fatal_signal)?;
        self.exit().await.map(drop)
    }

    async fn exit(&mut self) -> Result<ExitStatus> {
        let began = Instant::now();
        loop {
            if let Some(status) = self.child.try_wait()? {
                return Ok(status);
            }
            ensure!(began.elapsed() < HANG_TIMEOUT, "{} did not exit", self.name);
            sleep(TICK).await;
        }
    }

    /// Lets it run for only a few milliseconds in each third of a second, so that a small load is
    /// an overload. Wait for the result to finish before this process does.
    pub fn throttle(&self, bench: &Bench<'_>, length: Duration) -> Result<Self> {
        let id = self.child.id();
        let rounds = length.as_millis() / 330;
        let script = format!(
            "for _ in $(seq {rounds}); do \
             kill -STOP {id}; sleep 0.33; kill -CONT {id}; sleep 0.001; done"
        );
        Self::spawn(bench, "starve", Command::new("sh").args(["-c", &script]))
    }

    pub fn signal(&mut self, signal: &str) -> Result<()> {
        // Until a child is reaped, its id cannot pass to another process.
        ensure!(self.child.try_wait()?.is_none(), "{} has exited", self.name);
        let sent = Command::new("sh")
            .args(["-c", &format!("kill -s {signal} {}", self.child.id())])
            .status()?;
        ensure!(sent.success(), "cannot signal {}", self.name);
        Ok(())
    }

    /// User plus system time so far, with that of its children, since PostgreSQL works in those.
    pub fn cpu(&self) -> Result<Duration> {
        let id = self.child.id();
        let own = Stat::of(id).with_context(|| format!("{} is gone", self.name))?;
        let others = fs::read_dir("/proc")?
            .flatten()
            .filter_map(|entry| Stat::of(entry.file_name().to_str()?.parse().ok()?));
        let children = others.filter(|stat| stat.parent == id);
        let child_ticks: u32 = children.map(|stat| stat.ticks).sum();
        Ok(TICK * (own.ticks + child_ticks))
    }

    /// Waits until it has all but stopped using CPU.
    pub async fn wait_until_idle(&self) -> Result<()> {
        let began = Instant::now();
        loop {
            let before = self.cpu()?;
            sleep(30 * TICK).await;
            if self.cpu()? <= before + TICK {
                return Ok(());
            }
            // A million keys take long to write.
            ensure!(
                began.elapsed() < 3 * HANG_TIMEOUT,
                "{} stays busy without load",
                self.name
            );
        }
    }

    pub fn resident_mib(&self) -> Result<f64> {
        self.mib("VmRSS:")
    }

    pub fn peak_mib(&self) -> Result<f64> {
        self.mib("VmHWM:")
    }

    fn mib(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
        Ok(kib
            .with_context(|| format!("{} is gone", self.name))?
            .parse::<f64>()?
            / 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.signal(self.fatal_signal).is_err() {
            let _ = self.child.kill();
        }
        let _ = self.child.wait();
    }
}

struct Stat {
    parent: u32,
    /// Its own, and those of the children that it has reaped.
    ticks: u32,
}

impl Stat {
    fn of(id: u32) -> Option<Self> {
        let line = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
        // After the name come the state and the parent. Fields 11 to 14 are the user and system
        // time
        // of the process and of its reaped children.
        let fields: Vec<_> = line.rsplit_once(')')?.1.split_whitespace().collect();
        let ticks = fields
            .get(11..15)?
            .iter()
            .map(|field| field.parse::<u32>().ok())
            .sum::<Option<u32>>()?;
        Some(Self {
            parent: fields[1].parse().ok()?,
            ticks,
        })
    }
}

/// Each process's CPU for each request, in µs. `work` returns how many requests it made.
pub async fn cpu_per_request(
    processes: &[&Process],
    work: impl Future<Output = Result<usize>>,
) -> Result<Vec<f64>> {
    let read = || {
        processes
            .iter()
            .map(|process| process.cpu())
            .collect::<Result<Vec<_>>>()
    };
    let before = read()?;
    let requests = work.await?;
    let after = read()?;
    ensure!(requests > 0, "no request was answered");
    let each = |(after, before): (&Duration, Duration)| {
        after.saturating_sub(before).as_secs_f64() * 1e6 / requests as f64
    };
    Ok(after.iter().zip(before).map(each).collect())
}

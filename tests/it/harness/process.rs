//! A child process that is killed on drop, and whose log is shown when a test fails.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::NamedTempFile;

use super::eventually;

pub struct Process {
    name: &'static str,
    child: Child,
    reaped: bool,
    /// Standard output and standard error together.
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(name: &'static str, command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let sink = || log.as_file().try_clone().unwrap();
        let child = command
            .stdin(Stdio::null())
            .stdout(sink())
            .stderr(sink())
            .spawn();
        Self {
            name,
            reaped: false,
            child: child.unwrap_or_else(|error| panic!("cannot run {name}: {error}")),
            log,
        }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    pub fn resident_mib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:"))
            .unwrap();
        kib.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024
    }

    /// Like [`eventually`], but fails at once if the process exits.
    #[track_caller]
    pub fn wait_for<T>(&mut self, what: &str, mut probe: impl FnMut(&Self) -> Option<T>) -> T {
        eventually(what, || {
            let exit = self.child.try_wait().unwrap();
            assert_eq!(
                exit, None,
                "{} exited while we waited for {what}",
                self.name
            );
            probe(self)
        })
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        self.reaped = true;
        eventually(&format!("{} to exit", self.name), || {
            self.child.try_wait().unwrap()
        })
    }

    /// Sends a signal by its name, such as `TERM`.
    pub fn signal(&self, signal: &str) {
        // Until a child is reaped, its id cannot pass to another process.
        assert!(!self.reaped, "{} has already exited", self.name);
        let kill = format!("kill -s {signal} {}", self.child.id());
        let status = Command::new("sh").args(["-c", &kill]).status().unwrap();
        assert!(status.success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // These fail only if the child is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(15)..].join("\n");
            eprintln!("--- the end of {}'s log\n{tail}", self.name);
        }
    }
}

/// A command for a program that Debian installs in `/usr/sbin`, which is not on every user's path.
pub fn sbin_command(program: &str) -> Command {
    let in_sbin = Path::new("/usr/sbin").join(program);
    if in_sbin.exists() {
        Command::new(in_sbin)
    } else {
        Command::new(program)
    }
}

//! A temporary working directory in which to run `keyward` commands.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::{env, fs};

use tempfile::TempDir;

use super::process::Process;
use super::{HOOK_SECRET, Postgres, Setup};

pub const ADMIN_TOKEN: &str = "an-admin-token-for-tests-only";

/// A temporary working directory, and the environment of the commands run in it. Clones share the
/// directory.
#[derive(Clone)]
pub struct Folder {
    dir: Arc<TempDir>,
    env: Vec<(String, String)>,
    capped: bool,
    pub(super) runs_module: bool,
}

impl Folder {
    pub fn empty() -> Self {
        Self {
            dir: Arc::new(TempDir::new().unwrap()),
            env: Vec::new(),
            capped: false,
            runs_module: false,
        }
    }

    /// A folder with this `keyward.yaml`, whose servers take [`ADMIN_TOKEN`] and [`HOOK_SECRET`].
    pub fn with_config(config: &str) -> Self {
        let folder = Self::empty()
            .env("KEYWARD_ADMIN_TOKEN", ADMIN_TOKEN)
            .env("HOOK_SECRET", HOOK_SECRET);
        folder.write("keyward.yaml", config);
        folder
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.env.push((name.to_owned(), value.to_string()));
        self
    }

    /// On PostgreSQL, its servers share an empty database of their own.
    pub fn set_up_for(self, setup: Setup) -> Self {
        match setup {
            Setup::Sqlite => self,
            Setup::Postgres => self.env("KEYWARD_DATABASE_URL", Postgres::new().url()),
            Setup::Module => Self {
                runs_module: true,
                ..self
            },
        }
    }

    /// Its commands are stopped past 512 MiB of memory, 30 s of CPU or 1,024 open files.
    pub fn capped(self) -> Self {
        Self {
            capped: true,
            ..self
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(super) fn is_owned_by_root(&self) -> bool {
        self.dir.path().metadata().unwrap().uid() == 0
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Runs `keyward` with these space-separated arguments, expects this exit code, and returns its
    /// output.
    #[track_caller]
    pub fn run(&self, args: &str, code: i32) -> String {
        let mut process = self.spawn(args);
        assert_eq!(process.wait().code(), Some(code), "keyward {args}");
        process.log()
    }

    /// The URL of the PostgreSQL database that its servers use. Without one they use SQLite.
    pub(super) fn database_url(&self) -> Option<&str> {
        let (_, url) = self
            .env
            .iter()
            .find(|(name, _)| name == "KEYWARD_DATABASE_URL")?;
        Some(url)
    }

    pub fn spawn(&self, args: &str) -> Process {
        let ulimits = if self.capped {
            "ulimit -d 524288 && ulimit -t 30 && ulimit -n 1024 &&"
        } else {
            ""
        };
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("{ulimits} exec \"$0\" \"$@\""),
            env!("CARGO_BIN_EXE_keyward"),
        ]);
        self.enter(command.args(args.split_whitespace()));
        Process::spawn("keyward", &mut command)
    }

    /// Has the command run in this folder, with its environment.
    pub(super) fn enter(&self, command: &mut Command) {
        // The caller's own settings must not point a server at a real database.
        for (name, _) in env::vars_os() {
            if name.to_string_lossy().starts_with("KEYWARD_") {
                command.env_remove(name);
            }
        }
        command
            .envs(self.env.iter().cloned())
            .current_dir(self.dir.path());
    }
}

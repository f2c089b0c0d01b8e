//! PostgreSQL servers of a test's own, which it can replicate, promote and stop.

use std::fmt::Display;
use std::net::SocketAddr;
use std::process::Command;

use super::postgres::{bin_dir, query, unprivileged};
use super::process::Process;
use super::{Folder, Port, wait_until};

pub struct PostgresServer {
    process: Process,
    port: Port,
    _folder: Folder,
}

impl PostgresServer {
    pub fn primary() -> Self {
        let server = Self::start(
            "initdb",
            "-D data -U postgres -E UTF8 --no-locale --no-sync --auth=trust",
            "",
        );
        server.query("CREATE ROLE keyward LOGIN");
        server.query("CREATE DATABASE keyward OWNER keyward");
        server
    }

    /// A standby that applies each write 200 ms late.
    pub fn standby(&self) -> Self {
        let arguments = format!(
            "-D data -R --no-sync --checkpoint=fast -U postgres -h 127.0.0.1 -p {}",
            self.addr().port()
        );
        Self::start(
            "pg_basebackup",
            &arguments,
            "-c recovery_min_apply_delay=200ms",
        )
    }

    /// Has `program` create the data directory, and starts a server on it.
    fn start(program: &str, arguments: &str, settings: &str) -> Self {
        let folder = Folder::empty();
        let port = Port::reserve();
        let command = |program: &str, arguments: &str| {
            let mut command = Command::new(bin_dir().join(program));
            unprivileged(command.args(arguments.split_whitespace()), &folder);
            command
        };
        let made = command(program, arguments).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        let flags = format!(
            "-D data -F -h 127.0.0.1 -p {} -c unix_socket_directories= {settings}",
            port.addr.port()
        );
        let mut process = Process::spawn("postgres", &mut command("postgres", &flags));
        let url = format!("postgres://postgres@{}/postgres", port.addr);
        process.wait_for("PostgreSQL", |_| query(&url, "SELECT 1").ok());
        Self {
            process,
            port,
            _folder: folder,
        }
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr
    }

    pub fn url_via(addr: impl Display) -> String {
        format!("postgres://keyward@{addr}/keyward?sslmode=disable")
    }

    pub fn query(&self, sql: &str) -> Vec<String> {
        query(
            &format!("postgres://postgres@{}/postgres", self.addr()),
            sql,
        )
        .unwrap()
    }

    /// Waits until this standby has all that the primary has now.
    pub fn catch_up_with(&self, primary: &Self) {
        let position = primary.query("SELECT pg_current_wal_lsn()::text").remove(0);
        wait_until("the standby", || {
            self.query(&format!("SELECT pg_last_wal_replay_lsn() >= '{position}'")) == ["t"]
        });
    }

    /// From here on, this standby receives nothing.
    pub fn disconnect(&self) {
        self.query("ALTER SYSTEM SET primary_conninfo = ''");
        self.query("SELECT pg_reload_conf()");
        wait_until("the receiver to stop", || {
            self.query("SELECT 1 FROM pg_stat_wal_receiver").is_empty()
        });
    }

    pub fn promote(&self) {
        assert_eq!(self.query("SELECT pg_promote()"), ["t"]);
    }
}

impl Drop for PostgresServer {
    /// Unlike a kill, this ends its children too.
    fn drop(&mut self) {
        self.process.signal("QUIT");
        self.process.wait();
    }
}

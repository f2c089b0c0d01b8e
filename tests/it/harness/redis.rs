//! Redis servers: alone, under Sentinel, and as a cluster.

use std::net::TcpStream;
use std::process::Command;

use super::process::Process;
use super::{Folder, Port, wait_until};

pub struct Redis {
    pub process: Process,
    pub port: Port,
    pub folder: Folder,
    program: &'static str,
}

impl Redis {
    pub fn start() -> Self {
        Self::configured(Folder::empty(), "")
    }

    /// `PORT` in the settings stands for its port.
    pub fn configured(folder: Folder, settings: &str) -> Self {
        Self::run(
            "redis-server",
            folder,
            &format!("save ''\nrepl-diskless-sync-delay 0\n{settings}"),
        )
    }

    fn run(program: &'static str, folder: Folder, settings: &str) -> Self {
        let port = Port::reserve();
        folder.write(
            "redis.conf",
            format!("bind 127.0.0.1\nport PORT\n{settings}\n")
                .replace("PORT", &port.addr.port().to_string()),
        );
        Self {
            process: spawn(program, &folder, &port),
            port,
            folder,
            program,
        }
    }

    /// Starts a killed server again, from whatever snapshot is in its folder.
    pub fn start_again(&mut self) {
        self.process = spawn(self.program, &self.folder, &self.port);
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.port.addr)
    }

    #[track_caller]
    pub fn cli(&self, command: &str) -> String {
        let mut cli = Command::new("redis-cli");
        if self.folder.read("redis.conf").contains("tls-port") {
            cli.args(["--tls", "--insecure"]);
        }
        let output = cli
            .args(["-p", &self.port.addr.port().to_string()])
            .args(command.split(' '))
            .output();
        String::from_utf8_lossy(&output.unwrap().stdout)
            .trim()
            .to_owned()
    }

    pub fn follow(&self, primary: &Self) {
        self.cli(&format!("REPLICAOF 127.0.0.1 {}", primary.port.addr.port()));
        wait_until("replication", || {
            self.cli("INFO replication")
                .contains("master_link_status:up")
        });
    }

    /// A primary, its replica and a sentinel, and their URL.
    pub fn with_sentinel() -> ([Self; 3], String) {
        let primary = Self::start();
        let replica = Self::start();
        replica.follow(&primary);
        let settings = format!(
            "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000",
            primary.port.addr.port()
        );
        let sentinel = Self::run("redis-sentinel", Folder::empty(), &settings);
        // The first sentinel of the list is dead.
        let url = format!(
            "redis+sentinel://{},{}/main",
            Port::reserve().addr,
            sentinel.port.addr
        );
        ([primary, replica, sentinel], url)
    }

    /// Three shards, each with the port of its cluster bus, and their URL.
    pub fn cluster() -> ([(Self, Port); 3], String) {
        Self::cluster_with(["", "", ""].map(String::from))
    }

    /// With further settings for each shard.
    pub fn cluster_with(settings: [String; 3]) -> ([(Self, Port); 3], String) {
        let shards = settings.map(|settings| {
            let bus = Port::reserve();
            let settings = format!(
                "cluster-enabled yes\ncluster-port {}\n{settings}",
                bus.addr.port()
            );
            (Self::configured(Folder::empty(), &settings), bus)
        });
        let [(first, first_bus), (second, _), _] = &shards;
        for ((shard, _), slots) in shards.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            shard.cli(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
            shard.cli(&format!(
                "CLUSTER MEET 127.0.0.1 {} {}",
                first.port.addr.port(),
                first_bus.addr.port()
            ));
        }
        wait_until("the cluster", || {
            shards
                .iter()
                .all(|(shard, _)| shard.cli("CLUSTER INFO").contains("cluster_state:ok"))
        });
        let url = format!("redis+cluster://{},{}", first.port.addr, second.port.addr);
        (shards, url)
    }
}

fn spawn(program: &'static str, folder: &Folder, port: &Port) -> Process {
    let mut process = Process::spawn(
        program,
        Command::new(program)
            .arg(folder.path("redis.conf"))
            .current_dir(folder.path("")),
    );
    process.wait_for("Redis to listen", |_| TcpStream::connect(port.addr).ok());
    process
}

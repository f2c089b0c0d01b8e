//! Envoy, Keyward and an upstream together, with a workspace ready for use.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Deref;
use std::thread;

use serde_json::{Value, json};

use super::clock::{self, DAY, MINUTE};
use super::envoy::with_long_timeouts;
use super::{
    Client, Envoy, Key, Keyward, Process, Request, Setup, Tweak, Upstream, eventually, module,
    wait_until,
};

/// The workspace that every stack has. Its plan, also called `acme`, is too large to get in a
/// test's way.
pub const ACME: &str = "/v1/workspaces/acme";

/// Dereferences to a client of the gateway, so `stack.get("/x")` goes through Envoy.
pub struct Stack {
    pub envoy: Envoy,
    pub keyward: Keyward,
    pub upstream: Upstream,
}

impl Stack {
    /// Starts on SQLite.
    pub fn start(config: &str) -> Self {
        Self::start_on(Setup::Sqlite, config)
    }

    pub fn start_on(setup: Setup, config: &str) -> Self {
        Self::around(Keyward::start_on(setup, config), &[])
    }

    /// Starts on SQLite, with these changes to Envoy's config.
    pub fn tweaked(config: &str, tweaks: &[Tweak]) -> Self {
        Self::around(Keyward::start(config), tweaks)
    }

    /// One stack for each of these changes to Envoy's config. They are all to the gRPC wiring, so
    /// the module has one stack alone.
    pub fn with_each(
        setup: Setup,
        config: &str,
        variants: &[&[Tweak]],
    ) -> impl Iterator<Item = Self> {
        const UNCHANGED: &[&[Tweak]] = &[&[]];
        let variants = match setup {
            Setup::Module => UNCHANGED,
            Setup::Sqlite | Setup::Postgres => variants,
        };
        let start = move |tweaks: &&[Tweak]| Self::around(Keyward::start_on(setup, config), tweaks);
        variants.iter().map(start)
    }

    /// One stack for each of ext_authz's header encodings.
    pub fn in_both_encodings(setup: Setup, config: &str) -> impl Iterator<Item = Self> {
        Self::with_each(setup, config, &[&[], &[Tweak::HeadersAsMap]])
    }

    /// Creates [`ACME`] on a running server, and puts Envoy and an upstream around it.
    pub fn around(keyward: Keyward, tweaks: &[Tweak]) -> Self {
        // Shown when a test fails, to tell which of its stacks was at fault.
        println!("starting a stack with {tweaks:?}");
        // Tests count in daily windows, which must not turn over under them.
        clock::wait_for_room_in_window(DAY, MINUTE);
        keyward.workspace("acme", json!({"limits": {"day": 1_000_000}}));
        Self::in_front_of(keyward, tweaks)
    }

    /// Like [`Self::around`], for a server that has its data already.
    pub fn in_front_of(mut keyward: Keyward, tweaks: &[Tweak]) -> Self {
        if let Some((port, upstream)) = keyward.surroundings.take() {
            assert!(tweaks.is_empty(), "{tweaks:?} is not for the module");
            return Self {
                envoy: Envoy::at(port),
                keyward,
                upstream,
            };
        }
        let upstream = Upstream::start();
        Self {
            envoy: Envoy::start(keyward.addr("grpc"), upstream.addr, tweaks),
            keyward,
            upstream,
        }
    }

    /// Runs Envoy anew, on what `init` writes with these flags, after `edit` has changed it.
    pub fn rewire(&mut self, flags: &str, edit: impl FnOnce(String) -> String) {
        let mut flags = format!("{flags} --grpc-addr {}", self.keyward.addr("grpc"));
        if !flags.contains("--upstream ") {
            flags += &format!(" --upstream {}", self.upstream.addr);
        }
        if self.envoy.process.is_some() {
            self.envoy = Envoy::from_init(&flags, |config| with_long_timeouts(&edit(config)));
            return;
        }
        self.keyward.stop("TERM");
        module::write_config(&self.keyward.folder, &self.envoy.port, &flags, edit);
        self.keyward.start_again();
    }

    /// Returns a socket that is Envoy's only upstream from then on.
    pub fn use_raw_upstream(&mut self) -> TcpListener {
        let upstream = TcpListener::bind("127.0.0.1:0").unwrap();
        let flags = format!("--upstream {}", upstream.local_addr().unwrap());
        self.rewire(&flags, |config| config);
        upstream
    }

    /// Returns the client's end and the upstream's. Envoy has no other upstream from then on.
    pub fn open_websocket(&mut self, path: &str, key: &Key) -> (TcpStream, TcpStream) {
        let upstream = self.use_raw_upstream();
        let upgrade = "connection: upgrade\r\nupgrade: websocket\r\n\r\n";
        let mut client = TcpStream::connect(self.envoy.port.addr).unwrap();
        let head = format!("GET {path} HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\n{upgrade}");
        client.write_all(head.as_bytes()).unwrap();
        let (mut server, _) = upstream.accept().unwrap();
        server.read_exact(&mut [0]).unwrap();
        write!(server, "HTTP/1.1 101 Switching Protocols\r\n{upgrade}").unwrap();
        let mut status = [0; 12];
        client.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 101");
        (client, server)
    }

    pub fn envoy_process(&self) -> &Process {
        self.envoy.process.as_ref().unwrap_or(&self.keyward.process)
    }

    /// Creates a key in [`ACME`].
    #[track_caller]
    pub fn key(&self, fields: Value) -> Key {
        self.keyward.key_in("acme", fields)
    }

    pub fn admin(&self) -> &Client {
        &self.keyward.admin
    }

    /// Waits until [`ACME`] has this many requests recorded, and returns its usage report.
    #[track_caller]
    pub fn recorded(&self, requests: u64) -> Value {
        eventually("usage", || {
            let report = self.admin().get(&format!("{ACME}/usage")).ok();
            (report["statistics"]["total_requests"] == requests).then_some(report)
        })
    }

    /// Waits for that many requests likewise, and returns the billable units.
    #[track_caller]
    pub fn billed_for(&self, requests: u64) -> u64 {
        self.recorded(requests);
        let bill = self.admin().get(&format!("{ACME}/usage/billing")).ok();
        bill["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|line| line["billable_units"].as_u64().unwrap())
            .sum()
    }

    /// Waits for that many requests likewise, and returns the quantity on `meter` and how much of
    /// that is an estimate.
    #[track_caller]
    pub fn metered(&self, meter: &str, requests: u64) -> (u64, u64) {
        self.recorded(requests);
        let report = self.admin().get(&format!("{ACME}/usage/meters")).ok();
        let mut days = report["items"].as_array().unwrap().iter();
        let today = days.find(|day| day["meter"] == meter).unwrap();
        let number = |name: &str| today[name].as_u64().unwrap();
        (number("quantity"), number("estimated"))
    }

    /// Starts a stopped Keyward again, and waits until Envoy has found it.
    pub fn start_keyward_again(&mut self) {
        self.keyward.start_again();
        wait_until("Envoy to reconnect", || self.get("/").send().status != 503);
    }

    /// Sends `each` requests from each of `callers` threads at once, and returns the statuses.
    pub fn flood(
        &self,
        callers: usize,
        each: usize,
        request: impl Fn(usize) -> Request + Sync,
    ) -> Vec<u16> {
        let send_all =
            &|caller| -> Vec<u16> { (0..each).map(|_| request(caller).send().status).collect() };
        thread::scope(|scope| {
            let threads: Vec<_> = (0..callers)
                .map(|caller| scope.spawn(move || send_all(caller)))
                .collect();
            threads
                .into_iter()
                .flat_map(|thread| thread.join().unwrap())
                .collect()
        })
    }
}

impl Deref for Stack {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.envoy.client
    }
}

//! A headless Chromium, driven through ChromeDriver.

use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::{Value, json};

use super::process::Process;
use super::{Client, Folder, Port, eventually};

pub struct Browser {
    client: Client,
    session: String,
    _driver: Process,
    _port: Port,
    _profile: Folder,
}

impl Browser {
    pub fn start() -> Self {
        let (port, profile) = (Port::reserve(), Folder::empty());
        let mut driver = Process::spawn(
            "chromedriver",
            Command::new("chromedriver").arg(format!("--port={}", port.addr.port())),
        );
        driver.wait_for("ChromeDriver to listen", |_| {
            TcpStream::connect(port.addr).ok()
        });
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
            --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --window-size=1280,900";
        let mut flags: Vec<String> = flags.split_whitespace().map(Into::into).collect();
        flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into());
        flags.push(format!("--user-data-dir={}", profile.path("").display()));
        // Chromium refuses to run as root with its sandbox.
        flags.extend(
            (profile.path("").metadata().unwrap().uid() == 0).then(|| "--no-sandbox".into()),
        );
        let wanted = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "WARNING"}});
        let client = Client::new(port.addr);
        let answer = client
            .post("/session", json!({"capabilities": {"alwaysMatch": wanted}}))
            .ok();
        let session = format!(
            "/session/{}",
            answer["value"]["sessionId"].as_str().unwrap()
        );
        Self {
            client,
            session,
            _driver: driver,
            _port: port,
            _profile: profile,
        }
    }

    #[track_caller]
    fn command(&self, name: &str, body: Value) -> Value {
        self.client
            .post(&format!("{}/{name}", self.session), body)
            .ok()["value"]
            .take()
    }

    pub fn open(&self, url: &str) {
        self.command("url", json!({"url": url}));
    }

    /// `back`, `forward` or `refresh`.
    pub fn go(&self, direction: &str) {
        self.command(direction, json!({}));
    }

    /// Runs the body of a function, and waits for it if it returns a promise.
    #[track_caller]
    pub fn run(&self, script: &str) -> Value {
        self.command("execute/sync", json!({"script": script, "args": []}))
    }

    /// The text of each element that the CSS selector finds.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let script = format!(
            "return [...document.querySelectorAll({})].map(found => found.textContent)",
            json!(selector)
        );
        serde_json::from_value(self.run(&script)).unwrap()
    }

    /// Waits for the page with this heading.
    #[track_caller]
    pub fn at(&self, heading: &str) {
        eventually(&format!("the page {heading:?}"), || {
            (self.texts("h1") == [heading]).then_some(())
        });
    }

    #[track_caller]
    fn element(&self, xpath: &str) -> String {
        let found = self.command("element", json!({"using": "xpath", "value": xpath}));
        format!(
            "element/{}",
            found
                .as_object()
                .unwrap()
                .values()
                .next()
                .unwrap()
                .as_str()
                .unwrap()
        )
    }

    /// Clicks the link, button or label with this text.
    #[track_caller]
    pub fn click(&self, text: &str) {
        let element = self.element(&format!(
            "//*[self::a or self::button or self::label][normalize-space()='{text}']"
        ));
        self.command(&format!("{element}/click"), json!({}));
    }

    /// Types into the field with this label. A newline presses Enter.
    #[track_caller]
    pub fn fill(&self, label: &str, text: &str) {
        let element = self.element(&format!(
            "//*[@id=//label[normalize-space()='{label}']/@for]"
        ));
        self.command(&format!("{element}/value"), json!({"text": text}));
    }

    pub fn emulate_width(&self, width: u32) {
        let params =
            json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.command(
            "goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": params}),
        );
    }

    /// The errors and warnings in the browser's console since the last call.
    pub fn complaints(&self) -> Vec<String> {
        let entries = self.command("se/log", json!({"type": "browser"}));
        entries
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["message"].to_string())
            .collect()
    }
}

impl Drop for Browser {
    /// Only ChromeDriver can end the browser's processes.
    fn drop(&mut self) {
        let quit = self.client.delete(&self.session);
        let _ = std::thread::spawn(|| quit.send()).join();
    }
}

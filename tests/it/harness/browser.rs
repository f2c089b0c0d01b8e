//! A headless Chromium, driven through ChromeDriver.

use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use super::process::Process;
use super::{Client, Folder, Port, wait_until};

pub struct Browser {
    client: Client,
    session: String,
    _driver: Process,
    _port: Port,
    _profile: Folder,
}

impl Browser {
    pub fn start() -> Self {
        let port = Port::reserve();
        let profile = Folder::empty();
        let mut driver = Process::spawn(
            "chromedriver",
            Command::new("chromedriver").arg(format!("--port={}", port.addr.port())),
        );
        driver.wait_for("ChromeDriver to listen", |_| {
            TcpStream::connect(port.addr).ok()
        });
        let capabilities = json!({
            "goog:chromeOptions": {"args": chromium_flags(&profile)},
            "goog:loggingPrefs": {"browser": "WARNING"},
        });
        let client = Client::new(port.addr);
        let answer = client
            .post(
                "/session",
                json!({"capabilities": {"alwaysMatch": capabilities}}),
            )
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
        wait_until(&format!("the page {heading:?}"), || {
            self.texts("h1") == [heading]
        });
    }

    #[track_caller]
    fn element(&self, xpath: &str) -> String {
        let found = self.command("element", json!({"using": "xpath", "value": xpath}));
        // The id is the value of the answer's only field.
        let id = found.as_object().unwrap().values().next().unwrap();
        format!("element/{}", id.as_str().unwrap())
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
        self.emulate_screen(width, 800);
    }

    pub fn emulate_screen(&self, width: u32, height: u32) {
        let params =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.command(
            "goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": params}),
        );
    }

    /// The errors and warnings in the browser's console since the last call.
    pub fn console_errors(&self) -> Vec<String> {
        let entries = self.command("se/log", json!({"type": "browser"}));
        entries
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["message"].to_string())
            .collect()
    }
}

fn chromium_flags(profile: &Folder) -> Vec<String> {
    let fixed = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-dev-shm-usage",
        "--no-proxy-server",
        "--window-size=1280,900",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 127.0.0.2",
    ];
    let mut flags = Vec::from(fixed.map(String::from));
    flags.push(format!("--user-data-dir={}", profile.path("").display()));
    // Chromium refuses to run as root with its sandbox.
    if profile.is_owned_by_root() {
        flags.push("--no-sandbox".into());
    }
    flags
}

impl Drop for Browser {
    /// Only ChromeDriver can end the browser's processes.
    fn drop(&mut self) {
        let quit = self.client.delete(&self.session);
        let _ = std::thread::spawn(|| quit.send()).join();
    }
}

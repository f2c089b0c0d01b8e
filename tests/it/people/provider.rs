//! A real OpenID provider, which `provider.mjs` runs, and a person's way through it.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;
use url::{Position, Url};

use crate::harness::console::{between, cookies_of, send_form};
use crate::harness::{Client, Folder, Keyward, Process, Request, Response, Visitor, wait_until};

/// It has the characters that HTTP's basic authentication must have encoded.
pub const CLIENT_SECRET: &str = "s3cr3t+with/odd:characters%20~";
/// As if Keyward were behind a proxy. No request goes there: a test sends its path to a replica.
pub const REDIRECT_URL: &str = "https://keyward.example.com/console/oidc/callback";
pub const CONFIDENTIAL: &str = "client_id: keyward, client_secret_env: OIDC_CLIENT_SECRET";
pub const MAPPING: &str = "scopes: [email, profile, groups], platform_admins: {groups: operators}, \
    claims: {role: groups}, org: default, roles: {staff: viewer, leads: admin}";

pub struct Provider {
    pub process: Process,
    pub addr: SocketAddr,
    pub issuer: String,
    redirect_url: String,
}

impl Provider {
    pub fn start() -> Self {
        Self::redirecting_to(REDIRECT_URL)
    }

    pub fn redirecting_to(redirect_url: &str) -> Self {
        let root = env!("CARGO_MANIFEST_DIR");
        let mut command = Command::new("node");
        command
            .arg(format!("{root}/tests/it/people/provider.mjs"))
            .arg(format!("{root}/.tools/oidc"))
            .args([redirect_url, CLIENT_SECRET]);
        let mut process = Process::spawn("oidc-provider", &mut command);
        let issuer = process.wait_for("the provider, which scripts/test installs", |process| {
            let log = process.log();
            between(&log, "issuer=", ";").pop().map(String::from)
        });
        Self {
            process,
            addr: issuer.trim_start_matches("http://").parse().unwrap(),
            issuer,
            redirect_url: redirect_url.into(),
        }
    }

    /// A config whose `admin.oidc` has this provider, this client and this mapping.
    pub fn config(&self, client: &str, mapping: &str) -> String {
        format!(
            "admin: {{oidc: {{issuer: '{}', redirect_url: '{}', {client}, {mapping}}}}}\n",
            self.issuer, self.redirect_url
        )
    }

    /// A server with the workspaces `acme` and `labs`, whose people sign in here.
    pub fn start_keyward(&self) -> Keyward {
        let folder = folder_with(&self.config(CONFIDENTIAL, MAPPING));
        let keyward = Keyward::start_in(&folder, "");
        for slug in ["acme", "labs"] {
            super::create_workspace(&keyward.admin, slug).created();
        }
        keyward
    }

    /// Begins at Keyward, logs in here, and stops before the way back.
    #[track_caller]
    pub fn authorize(&self, keyward: &Keyward, next: &str, account: &Value) -> Callback {
        let start = start_request(keyward, next).answers(303);
        let client = Client::new(self.addr);
        let to_login = client.get(&location_target(&start)).answers(303);
        let cookies = cookies_of(&to_login);
        let fields = [("account", &*account.to_string())];
        let logged_in = send_form(&client, &location_target(&to_login), &fields)
            .header("cookie", &cookies)
            .answers(303);
        let back = client
            .get(&location_target(&logged_in))
            .header("cookie", &cookies)
            .answers(303);
        let location = back.header("location").unwrap();
        assert!(location.starts_with(&self.redirect_url), "{location}");
        Callback {
            target: location_target(&back),
            cookie: cookies_of(&start),
        }
    }

    #[track_caller]
    pub fn sign_in(&self, keyward: &Keyward, account: &Value) -> Visitor {
        let response = self.authorize(keyward, "", account).to(keyward);
        Visitor::with_cookies_of(keyward, &response.answers(200))
    }

    /// Expects the sign-in to fail with this status, and returns the reason on the page.
    #[track_caller]
    pub fn refusal(&self, keyward: &Keyward, account: &Value, status: u16) -> String {
        refusal(self.authorize(keyward, "", account).to(keyward), status)
    }
}

/// The browser's request on its way back from the provider.
#[derive(Clone)]
pub struct Callback {
    pub target: String,
    pub cookie: String,
}

impl Callback {
    pub fn to(&self, keyward: &Keyward) -> Request {
        let client = Client::new(keyward.addr("admin"));
        client.get(&self.target).header("cookie", &self.cookie)
    }
}

pub fn folder_with(config: &str) -> Folder {
    Folder::with_config(config).env("OIDC_CLIENT_SECRET", CLIENT_SECRET)
}

pub fn start_request(keyward: &Keyward, next: &str) -> Request {
    Client::new(keyward.addr("admin")).get(&format!("/console/oidc/start?next={next}"))
}

/// Expects this status and no session, and returns the reason on the page.
#[track_caller]
pub fn refusal(request: Request, status: u16) -> String {
    let response = request.answers(status);
    assert!(!cookies_of(&response).contains("keyward_session"));
    between(&response.body, "role=\"alert\">", "</p>").concat()
}

#[track_caller]
pub fn reload(keyward: &Keyward, config: &str) {
    let reloads = || keyward.log().matches("reloaded the config").count();
    let before = reloads();
    keyward.folder.write("keyward.new", config);
    let path = |name| keyward.folder.path(name);
    std::fs::rename(path("keyward.new"), path("keyward.yaml")).unwrap();
    wait_until("the reload", || reloads() > before);
}

/// The name that the console shows for the visitor.
#[track_caller]
pub fn name_of(visitor: &Visitor) -> String {
    let page = visitor.get("/console/plans").answers(200).body;
    let form = between(&page, "action=\"/console/sign-out\"", "</span>")[0];
    form.rsplit('>').next().unwrap().into()
}

/// The path and the query of a redirect.
fn location_target(response: &Response) -> String {
    let location = response.header("location").unwrap();
    match Url::parse(location) {
        Ok(url) => url[Position::BeforePath..].into(),
        Err(_) => location.into(),
    }
}

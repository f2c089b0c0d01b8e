//! Finds the key that a user means by an id, a name, or the start of a prefix or an id.
//!
//! An id always wins, so a command line with one does the same whatever keys are named later.

use std::fmt;

use reqwest::StatusCode;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::cli::api_error::ApiError;
use crate::cli::client::{ApiClient, check_not_secret, decode};
use crate::cli::error::{CliError, UsageError};
use crate::cli::escape::printable;
use crate::cli::output::{Output, print_stderr};
use crate::cli::paging::PageArgs;
use crate::cli::table::{self, TableColumn};
use crate::model::names::{KeyId, KeyName};
use crate::model::time::{DAY, Timestamp};

/// A shorter start would match by accident.
const MIN_START_CHARS: usize = 8;
/// Only a prefix's last four characters are the key's own. A start without some of those would name
/// whichever key of the workspace is left.
const MAX_OMITTED_PREFIX_CHARS: usize = 2;
const MAX_CANDIDATES_SHOWN: usize = 20;
const CANDIDATE_COLUMNS: &[TableColumn] = &[
    ("ID", "/id"),
    ("NAME", "/name"),
    ("PREFIX", "/prefix"),
    ("STATUS", "/status"),
];
/// What a usage report has in place of a static key's prefix.
const STATIC_PREFIX: &str = "static";

/// The keys that a command can act on, which also decides the permission that the lookup needs.
#[derive(Clone, Copy, PartialEq)]
pub enum Among {
    /// Needs `keys:manage`.
    Stored,
    /// Needs `keys:manage`.
    StoredAndStatic,
    /// Those, and keys that are gone but have left usage or credits. Needs `analytics:read`.
    Reported,
}

pub struct FoundKey {
    workspace: String,
    pub id: String,
    /// `None` if the user gave the id.
    name: Option<String>,
}

impl FoundKey {
    pub fn path(&self) -> [&str; 4] {
        ["workspaces", &self.workspace, "keys", &self.id]
    }

    pub fn path_to<'a>(&'a self, action: &'a str) -> [&'a str; 5] {
        ["workspaces", &self.workspace, "keys", &self.id, action]
    }

    /// As [`Output::print_done`]. With `--json` there is no reply to show which key a name led to,
    /// so the message then goes to standard error.
    pub fn print_done(&self, out: Output, message: &str) -> Result<(), CliError> {
        if out.json && self.name.is_some() {
            print_stderr(message);
        }
        out.print_done(message)
    }
}

impl fmt::Display for FoundKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "{} ({name})", self.id),
            None => f.write_str(&self.id),
        }
    }
}

/// Every text in it is printable, and none is a whole secret.
#[derive(Debug, thiserror::Error)]
pub enum LookupError {
    #[error(
        "not_found: There is no key `{typed}` in the workspace `{workspace}`.\n\
         Give a key's whole name, its prefix as `keys list` shows it, or the first \
         {MIN_START_CHARS} or more characters of its id. A key's secret does not name it."
    )]
    NotFound { typed: String, workspace: String },
    #[error("`{typed}` matches {count} keys, so nothing was done. Give an id:\n{candidates}")]
    Ambiguous {
        typed: String,
        count: usize,
        candidates: String,
    },
    #[error(
        "`{0}` is the id of a static key, which only the config file can show or change. \
         For a stored key of that name, give its id."
    )]
    Static(String),
}

pub fn find_key(
    api: &ApiClient,
    workspace: &str,
    typed: &str,
    among: Among,
) -> Result<FoundKey, CliError> {
    check_not_secret(typed)?;
    let text = typed.trim();
    if text.is_empty() {
        return Err(UsageError::InvalidPathSegment(typed.into()).into());
    }
    let lookup = Lookup {
        api,
        workspace,
        text,
        among,
    };
    lookup.find()
}

struct Lookup<'a> {
    api: &'a ApiClient,
    workspace: &'a str,
    text: &'a str,
    among: Among,
}

impl Lookup<'_> {
    fn find(&self) -> Result<FoundKey, CliError> {
        let by_id = || FoundKey {
            workspace: self.workspace.into(),
            id: self.text.into(),
            name: None,
        };
        if is_stored_key_id(self.text) {
            return Ok(by_id());
        }
        if self.is_static_key_id()? {
            if self.among == Among::Stored {
                return Err(LookupError::Static(self.shown_text()).into());
            }
            return Ok(by_id());
        }
        match self.best_matches()?.as_slice() {
            [key] => Ok(FoundKey {
                workspace: self.workspace.into(),
                id: decode(&key["id"])?,
                name: decode(&key["name"])?,
            }),
            [] if self.has_left_records()? => Ok(by_id()),
            [] => Err(self.not_found().into()),
            several => Err(self.ambiguous(several).into()),
        }
    }

    /// No route lists static keys for `keys:manage`, so this asks one that knows them by id.
    fn is_static_key_id(&self) -> Result<bool, CliError> {
        if self.text.parse::<KeyId>().is_err() {
            return Ok(false);
        }
        let answer = if self.among != Among::Reported {
            let question = json!({"key_id": self.text, "path": "/"});
            let path = ["workspaces", self.workspace, "explain"];
            self.api.post(&path, &[], &question)
        } else if may_be_secret(self.text) {
            // It must stay out of URLs. `candidates` has the static keys too in this case.
            return Ok(false);
        } else {
            let path = ["workspaces", self.workspace, "keys", self.text, "usage"];
            self.api.get(&path, &[])
        };
        match answer {
            Ok(_) => Ok(true),
            Err(error) if error.is_refusal(StatusCode::NOT_FOUND) => Ok(false),
            // `explain` refuses a read-only caller only once it has found the key.
            Err(CliError::Api(ApiError::Refused { body, .. })) if body.code == "read_only_key" => {
                Ok(true)
            }
            Err(error) => Err(error),
        }
    }

    /// The keys that match in the best way that any does.
    fn best_matches(&self) -> Result<Vec<Value>, CliError> {
        let mut keys = self.candidates()?;
        let best = keys.iter().filter_map(|key| self.match_of(key)).min();
        keys.retain(|key| self.match_of(key) == best);
        Ok(keys)
    }

    fn candidates(&self) -> Result<Vec<Value>, CliError> {
        // Ids and prefixes are valid names too, and the API refuses to search for much else.
        if self.text.parse::<KeyName>().is_err() {
            return Ok(Vec::new());
        }
        let from_report = || self.read_matching("keys", "usage", &[]);
        if self.among == Among::Reported && may_be_secret(self.text) {
            return from_report();
        }
        match self.read_matching("items", "keys", &[("q", self.harmless_start())]) {
            Err(error)
                if self.among == Among::Reported && error.is_refusal(StatusCode::FORBIDDEN) =>
            {
                from_report()
            }
            keys => keys,
        }
    }

    fn read_matching(
        &self,
        field: &str,
        resource: &str,
        query: &[(&str, &str)],
    ) -> Result<Vec<Value>, CliError> {
        let path = ["workspaces", self.workspace, resource];
        let matches = |key: &Value| self.match_of(key).is_some();
        let reply = PageArgs::default().fetch_matching(field, self.api, &path, query, matches)?;
        Ok(decode(&reply[field])?)
    }

    fn match_of(&self, key: &Value) -> Option<Match> {
        let id = key["id"].as_str()?;
        let prefix = key["prefix"].as_str().filter(|text| *text != STATIC_PREFIX);
        if id == self.text {
            return Some(Match::Id);
        }
        if key["name"] == self.text || prefix == Some(self.text) {
            return Some(Match::Whole);
        }
        // A search does not list static keys, so their ids count only in full, for every caller.
        let omitted = prefix?.strip_prefix(self.text);
        let starts_prefix = omitted.is_some_and(|rest| rest.len() <= MAX_OMITTED_PREFIX_CHARS);
        let is_start = starts_prefix || id.starts_with(self.text);
        if is_start && self.text.chars().count() >= MIN_START_CHARS {
            return Some(Match::Start);
        }
        None
    }

    /// Whether this was the id of a static key that has since left the config.
    fn has_left_records(&self) -> Result<bool, CliError> {
        let is_id = self.text.parse::<KeyId>().is_ok();
        if self.among != Among::Reported || !is_id || may_be_secret(self.text) {
            return Ok(false);
        }
        let items = |resource: &[&str], param: (&str, &str)| -> Result<Vec<Value>, CliError> {
            let path = [&["workspaces", self.workspace], resource].concat();
            let reply = self.api.get(&path, &[("key_id", self.text), param])?;
            Ok(decode(&reply["items"])?)
        };
        // The longest range that a report takes, less a day for a server whose clock differs.
        let first_day = Timestamp::now().plus(-998 * DAY).to_string();
        let days = items(&["usage", "daily"], ("from", &first_day))?;
        let mut figures = days.iter().filter_map(Value::as_object).flatten();
        if figures.any(|(_, figure)| figure.as_u64().is_some_and(|figure| figure > 0)) {
            return Ok(true);
        }
        for log in [&["requests"][..], &["credits", "ledger"]] {
            match items(log, ("limit", "1")) {
                Ok(entries) if !entries.is_empty() => return Ok(true),
                // An earlier release has neither log.
                Err(error) if !error.is_refusal(StatusCode::NOT_FOUND) => return Err(error),
                _ => {}
            }
        }
        Ok(false)
    }

    /// As much of the text as may go into a URL or a message.
    fn harmless_start(&self) -> &str {
        if !may_be_secret(self.text) {
            return self.text;
        }
        let length = (self.text.len() / 4).min(8);
        &self.text[..self.text.floor_char_boundary(length)]
    }

    fn shown_text(&self) -> String {
        let start = self.harmless_start();
        let ellipsis = if start == self.text { "" } else { "..." };
        printable(&format!("{start}{ellipsis}"))
    }

    fn not_found(&self) -> LookupError {
        LookupError::NotFound {
            typed: self.shown_text(),
            workspace: printable(self.workspace),
        }
    }

    fn ambiguous(&self, keys: &[Value]) -> LookupError {
        let shown = &keys[..keys.len().min(MAX_CANDIDATES_SHOWN)];
        let mut candidates = table::render(shown, CANDIDATE_COLUMNS);
        if shown.len() < keys.len() {
            candidates += &format!("\nand {} more", keys.len() - shown.len());
        }
        LookupError::Ambiguous {
            typed: self.shown_text(),
            count: keys.len(),
            candidates,
        }
    }
}

/// From the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Match {
    Id,
    /// The whole name, or the whole prefix.
    Whole,
    Start,
}

/// Keyward makes UUIDs of version 7. Another UUID may be a name, or another gateway's secret.
fn is_stored_key_id(text: &str) -> bool {
    Uuid::try_parse(text).is_ok_and(|id| id.get_version_num() == 7 && id.to_string() == text)
}

/// An imported or mistyped secret has no checksum to tell it by, so this goes by how random the text
/// looks. A name that is taken for one is still found.
fn may_be_secret(text: &str) -> bool {
    const MIN_RANDOM_CHARS: usize = 12;
    let looks_random = |word: &&str| {
        let has_digit = word.contains(|c: char| c.is_ascii_digit());
        let has_letter = word.contains(|c: char| c.is_ascii_alphabetic());
        let capitals = word.matches(|c: char| c.is_ascii_uppercase()).count();
        (has_digit && has_letter) || capitals > 2 || word.len() >= 16
    };
    let words = text.split(|c: char| !c.is_ascii_alphanumeric());
    words.filter(looks_random).map(str::len).sum::<usize>() >= MIN_RANDOM_CHARS
}

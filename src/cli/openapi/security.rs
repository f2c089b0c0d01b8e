//! Reads where a document's clients send their credential, and what each operation asks of it.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::Findings;
use super::document::{Document, Operation};
use crate::model::names::check_identifier;
use crate::model::permission::{ADMIN, ANALYTICS_READ, KEYS_MANAGE, Permission};

const SCHEMES: &str = "components.securitySchemes";
/// HTTP schemes in which a client proves a secret, and does not send it.
const CHALLENGE_SCHEMES: [&str; 5] = ["digest", "negotiate", "ntlm", "mutual", "hoba"];
const OAUTH_NOTE: &str = "Keyward takes its own keys as the bearer token, and not an OAuth \
                          provider's tokens. Scopes become their permissions.";
const NO_KEY_NOTE: &str = "A key cannot be sent this way, so its operations take one in the other \
                           places under `auth`.";

/// Where a security scheme has its credential. A key is taken to be in the first that fits, of
/// those that are needed together.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Header(String),
    Query(String),
    /// With the names that `auth.schemes` has for it.
    Authorization(Vec<String>),
    Cookie(String),
    /// Such as a client certificate.
    Unusable,
}

impl Place {
    /// Lower is likelier to hold the secret. An application's id often goes with its key.
    fn rank(&self) -> (bool, &Self) {
        let is_secret = match self {
            Self::Header(name) | Self::Query(name) => {
                let name = name.to_ascii_lowercase();
                let words = ["key", "token", "secret", "password"];
                words.iter().any(|word| name.contains(word)) && !name.ends_with("id")
            }
            Self::Authorization(_) => true,
            Self::Cookie(_) | Self::Unusable => false,
        };
        (!is_secret, self)
    }
}

/// One of the ways in which an operation may be called: schemes that are all needed.
struct Alternative<'d> {
    /// The first holds the key. It is empty if nothing is needed.
    schemes: Vec<&'d str>,
    scopes: Vec<&'d str>,
}

/// What a route must ask for.
#[derive(Default)]
pub struct Requirement {
    pub is_public: bool,
    pub permissions: Vec<String>,
    /// Further credentials, which are the upstream's to check.
    pub headers: Vec<String>,
}

pub struct Security<'d> {
    default: Option<&'d Value>,
    places: BTreeMap<&'d str, Place>,
    /// The schemes in which some operation takes its key.
    in_use: Vec<&'d str>,
    headers: Vec<String>,
    schemes: Vec<String>,
    query_param: Option<String>,
    cookie: Option<String>,
}

impl<'d> Security<'d> {
    pub fn new(
        document: &Document<'d>,
        operations: &[Operation<'d>],
        findings: &mut Findings,
    ) -> Self {
        let declared = document.root["components"]["securitySchemes"].as_object();
        let mut security = Self {
            default: document.root.get("security"),
            places: BTreeMap::new(),
            in_use: Vec::new(),
            headers: Vec::new(),
            schemes: Vec::new(),
            query_param: None,
            cookie: None,
        };
        for (name, scheme) in declared.into_iter().flatten() {
            match document.resolve(scheme) {
                Ok(scheme) => {
                    security.places.insert(name, place_of(scheme));
                }
                Err(reason) => findings.refuse(format!("{SCHEMES}.{name}.$ref"), reason),
            }
        }

        let mut used = Vec::new();
        for operation in operations {
            for alternative in security.alternatives(operation, findings) {
                if let Some(first) = alternative.schemes.first()
                    && !used.contains(first)
                {
                    used.push(*first);
                }
            }
        }
        if used.is_empty() {
            used.extend(security.places.keys());
        }
        security.in_use = used.clone();
        for name in used {
            let source = format!("{SCHEMES}.{name}");
            let kind = declared.and_then(|schemes| schemes.get(name)?["type"].as_str());
            if matches!(kind, Some("oauth2" | "openIdConnect")) {
                findings.note(&source, OAUTH_NOTE);
            }
            if let Some(reason) = security.accept_keys_from(name) {
                findings.note(&source, reason);
            }
        }
        security
    }

    fn place(&self, scheme: &str) -> &Place {
        self.places.get(scheme).unwrap_or(&Place::Unusable)
    }

    /// Returns what the user should know of it, if anything.
    fn accept_keys_from(&mut self, scheme: &str) -> Option<String> {
        if !self.places.contains_key(scheme) {
            return Some("An operation names this scheme, and the document lacks it.".into());
        }
        let (slot, name, what) = match self.place(scheme).clone() {
            Place::Header(name) => {
                add_new(&mut self.headers, [name]);
                return None;
            }
            Place::Authorization(names) => {
                add_new(&mut self.schemes, names);
                return None;
            }
            Place::Unusable => return Some(NO_KEY_NOTE.into()),
            Place::Query(name) => (&mut self.query_param, name, "query parameter"),
            Place::Cookie(name) => (&mut self.cookie, name, "cookie"),
        };
        let first = slot.get_or_insert_with(|| name.clone());
        if *first != name {
            return Some(format!(
                "Keyward reads keys from one {what}, which is `{first}`."
            ));
        }
        None
    }

    /// An operation that the document says nothing of has none.
    fn alternatives(
        &self,
        operation: &Operation<'d>,
        findings: &mut Findings,
    ) -> Vec<Alternative<'d>> {
        let (source, listed) = match operation.own("security") {
            Some(own) => (format!("{}.security", operation.source), own),
            None => match self.default {
                Some(default) => ("security".into(), default),
                None => return Vec::new(),
            },
        };
        let read = |listed: &'d Value| {
            let list = listed.as_array()?;
            if list.is_empty() {
                return Some(vec![Alternative {
                    schemes: Vec::new(),
                    scopes: Vec::new(),
                }]);
            }
            list.iter()
                .map(|entry| self.read_alternative(entry))
                .collect()
        };
        read(listed).unwrap_or_else(|| {
            let reason = "Expected a list such as `[{scheme: [scope]}]`, or `[]` for none.";
            findings.refuse(source, reason);
            Vec::new()
        })
    }

    fn read_alternative(&self, entry: &'d Value) -> Option<Alternative<'d>> {
        let mut schemes = Vec::new();
        let mut scopes = Vec::new();
        for (scheme, listed) in entry.as_object()? {
            schemes.push(scheme.as_str());
            if listed.is_null() {
                continue;
            }
            for scope in listed.as_array()? {
                let scope = scope.as_str()?.trim();
                if !scope.is_empty() && !scopes.contains(&scope) {
                    scopes.push(scope);
                }
            }
        }
        schemes.sort_by_key(|scheme| self.place(scheme).rank());
        Some(Alternative { schemes, scopes })
    }

    pub fn requirement(&self, operation: &Operation<'d>, findings: &mut Findings) -> Requirement {
        let source = format!("{}.security", operation.source);
        let mut alternatives = self.alternatives(operation, findings);
        if alternatives.is_empty() && !self.places.is_empty() {
            let reason = "The document names no `security` here, and the route needs a key. \
                          `security: []` makes it public.";
            findings.note(&operation.source, reason);
        }
        if alternatives.iter().any(|way| way.schemes.is_empty()) {
            if alternatives.iter().any(|way| !way.schemes.is_empty()) {
                let reason = "A credential is optional here, so the route is public, and the \
                              upstream is not told who calls. `x-keyward: {access: key}` needs one.";
                findings.note(&source, reason);
            }
            return Requirement {
                is_public: true,
                ..Requirement::default()
            };
        }
        // That a browser's session or a certificate needs no scope says nothing of a key.
        let is_for_keys = |way: &Alternative<'_>| self.carries_keys(way.schemes[0]);
        if alternatives.iter().any(is_for_keys) {
            alternatives.retain(is_for_keys);
        }
        let scopes = choose_scopes(&alternatives, &source, findings);
        if scopes.is_empty() {
            self.note_other_schemes(&alternatives, &source, findings);
        }
        Requirement {
            is_public: false,
            permissions: scopes
                .iter()
                .map(|scope| to_permission(scope, &source, findings))
                .collect(),
            headers: self.further_headers(&alternatives, &source, findings),
        }
    }

    /// A document may tell its kinds of caller apart by their schemes. A key is the same in all.
    fn note_other_schemes(
        &self,
        alternatives: &[Alternative<'_>],
        source: &str,
        findings: &mut Findings,
    ) {
        let is_listed = |scheme: &str| alternatives.iter().any(|way| way.schemes.contains(&scheme));
        let is_left_out = |scheme: &&&str| !is_listed(scheme) && self.carries_keys(scheme);
        if let Some(own) = alternatives.first()
            && let Some(other) = self.in_use.iter().find(is_left_out)
        {
            let reason = format!(
                "The document takes `{}` here and not `{other}`, but any key passes, however it is \
                 sent. `x-keyward: {{permission: ...}}` tells keys apart.",
                own.schemes[0]
            );
            findings.note(source, reason);
        }
    }

    fn carries_keys(&self, scheme: &str) -> bool {
        !matches!(self.place(scheme), Place::Cookie(_) | Place::Unusable)
    }

    /// The headers that every alternative needs beside its key.
    fn further_headers(
        &self,
        alternatives: &[Alternative<'_>],
        source: &str,
        findings: &mut Findings,
    ) -> Vec<String> {
        let mut headers = Vec::new();
        for way in alternatives {
            for scheme in &way.schemes[1..] {
                let key = way.schemes[0];
                let reason = format!(
                    "`{key}` and `{scheme}` are needed together. Keyward takes the key from the \
                     first, and does not check the second."
                );
                findings.note(source, reason);
                if let Place::Header(name) = self.place(scheme)
                    && !self.headers.contains(name)
                    && alternatives.iter().all(|way| way.schemes.contains(scheme))
                {
                    add_new(&mut headers, [name.clone()]);
                }
            }
        }
        headers
    }

    /// A list that the document has nothing for keeps Keyward's default.
    pub fn into_auth_section(mut self) -> Map<String, Value> {
        if self.headers.is_empty() {
            self.headers.push("x-api-key".into());
        }
        if self.schemes.is_empty() {
            self.schemes.push("bearer".into());
        }
        let mut auth = Map::new();
        auth.insert("headers".into(), json!(self.headers));
        auth.insert("schemes".into(), json!(self.schemes));
        if let Some(name) = self.query_param {
            auth.insert("query_param".into(), name.into());
        }
        if let Some(name) = self.cookie {
            auth.insert("cookie".into(), name.into());
        }
        auth
    }
}

fn add_new(list: &mut Vec<String>, names: impl IntoIterator<Item = String>) {
    for name in names {
        if !list.contains(&name) {
            list.push(name);
        }
    }
}

fn place_of(scheme: &Value) -> Place {
    let text = |field: &str| scheme[field].as_str().unwrap_or_default().trim();
    let lower = |field: &str| text(field).to_ascii_lowercase();
    let place = match (lower("type").as_str(), lower("in").as_str()) {
        // Such a document leaves it to prose whether a word precedes the key.
        ("apikey", "header") if lower("name") == "authorization" => {
            let words = ["bare", "bearer", "token"];
            return Place::Authorization(words.map(Into::into).into());
        }
        ("apikey", "header") => Place::Header(lower("name")),
        ("apikey", "query") => Place::Query(text("name").into()),
        ("apikey", "cookie") => Place::Cookie(text("name").into()),
        ("http", _) if CHALLENGE_SCHEMES.contains(&lower("scheme").as_str()) => Place::Unusable,
        ("http", _) => Place::Authorization(vec![lower("scheme")]),
        ("oauth2" | "openidconnect", _) => Place::Authorization(vec!["bearer".into()]),
        _ => Place::Unusable,
    };
    let name = match &place {
        Place::Header(name) | Place::Query(name) | Place::Cookie(name) => name,
        Place::Authorization(names) => &names[0],
        Place::Unusable => return place,
    };
    if check_identifier(name, 64, "-_.").is_err() {
        return Place::Unusable;
    }
    place
}

/// A route needs all of its permissions, and cannot offer a choice. So it takes the alternative
/// that the others include, if there is one, and else the first.
fn choose_scopes<'a>(
    alternatives: &'a [Alternative<'_>],
    source: &str,
    findings: &mut Findings,
) -> &'a [&'a str] {
    let Some(first) = alternatives.first() else {
        return &[];
    };
    let is_in_all = |scope| {
        alternatives
            .iter()
            .all(|other| other.scopes.contains(scope))
    };
    let Some(least) = alternatives
        .iter()
        .find(|way| way.scopes.iter().all(is_in_all))
    else {
        let reason = "Any of several sets of scopes would do, and a route can ask for one. \
                      It asks for the first. `x-keyward: {permission: ...}` names another.";
        findings.note(source, reason);
        return &first.scopes;
    };
    if least.scopes.is_empty() && alternatives.iter().any(|way| !way.scopes.is_empty()) {
        let reason = format!(
            "`{}` needs no scope here, so any key passes. `x-keyward: {{permission: ...}}` asks \
             for one.",
            least.schemes[0]
        );
        findings.note(source, reason);
    }
    &least.scopes
}

fn to_permission(scope: &str, source: &str, findings: &mut Findings) -> String {
    if [ADMIN, KEYS_MANAGE, ANALYTICS_READ].contains(&scope) {
        let reason = format!(
            "The permission `{scope}` also opens a part of Keyward's own REST API to a key. \
             `x-keyward: {{permission: ...}}` names another."
        );
        findings.note(source, reason);
    }
    if scope.parse::<Permission>().is_ok() {
        return scope.into();
    }
    // Each byte is spelt out, so that two scopes never become one permission.
    let respell = |byte: u8| match byte {
        _ if byte.is_ascii_alphanumeric() || b"_-.:/".contains(&byte) => {
            char::from(byte).to_string()
        }
        _ => format!("_{byte:02X}"),
    };
    let permission: String = scope.bytes().map(respell).collect();
    let reason =
        format!("The scope `{scope}` is no valid permission, so it becomes `{permission}`.");
    findings.note(source, reason);
    permission
}

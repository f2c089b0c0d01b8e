//! The fixture that the tests of shaping share.

mod events;
mod narrowing;
mod nested;
mod records;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hmac::KeyInit;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::config::Config;
use crate::model::form::Input;
use crate::model::names::WorkspaceId;
use crate::model::profile::{Document, ProfileKind};
use crate::policy::profiles::{ProfileSchema, ResolvedProfile};
use crate::policy::seeded_proptest_config;

struct Fixture {
    schema: ProfileSchema,
    documents: Vec<Document>,
    viewer: Option<Viewer>,
    pseudonyms: Pseudonyms,
    nested: BTreeMap<String, String>,
}

/// A profile, and perhaps its override.
fn under(documents: &[Value]) -> Fixture {
    let read = |fields: &Value| {
        let mut document = json!({"version": 1, "enabled": true});
        document
            .as_object_mut()
            .unwrap()
            .extend(fields.as_object().unwrap().clone());
        Input::<Document>::read(&document).into_result().unwrap()
    };
    Fixture {
        schema: Config::without_file().policy.profiles,
        documents: documents.iter().map(read).collect(),
        viewer: Some(Viewer {
            id: "me".into(),
            team: Some("7".into()),
            groups: vec!["m1".into()],
            expires_at: 0,
        }),
        pseudonyms: Pseudonyms(hmac::Hmac::new_from_slice(b"key").unwrap()),
        nested: BTreeMap::new(),
    }
}

impl Fixture {
    fn shaper(&self) -> Shaper<'_> {
        let profile = ResolvedProfile {
            schema: &self.schema,
            kind: ProfileKind::Live,
            id: "",
            profile: &self.documents[0],
            overriding: self.documents.get(1),
            visited: None,
        };
        Shaper {
            profile,
            viewer: self.viewer.as_ref(),
            pseudonyms: &self.pseudonyms,
            nested: &self.nested,
        }
    }

    fn shape(&self, pointer: &str, body: &str) -> Result<String, Withheld> {
        self.shaper().shape("matchEvents", pointer, body.as_bytes())
    }

    /// The `n` of each record that passes.
    fn passing(&self, records: &str) -> Vec<u64> {
        let shaped: Vec<Value> = serde_json::from_str(&self.shape("", records).unwrap()).unwrap();
        shaped
            .iter()
            .map(|record| record["n"].as_u64().unwrap())
            .collect()
    }

    fn stream<'a>(&self, chunks: impl IntoIterator<Item = &'a [u8]>) -> (String, u64) {
        let budget = MemoryBudget::new(usize::MAX / 2);
        let mut events = EventShaper::new(budget.reservation(WorkspaceId(1)));
        let now = Instant::now();
        let out = chunks
            .into_iter()
            .flat_map(|chunk| events.push(chunk, &self.shaper(), now).unwrap())
            .collect();
        (
            String::from_utf8_lossy(Vec::as_slice(&out)).into(),
            events.dropped,
        )
    }
}

fn at_level(level: &str) -> Value {
    json!({"visibility_by_type": {"matchEvents": level}})
}

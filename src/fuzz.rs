//! What `scripts/fuzz` runs. This is no API. A target gives bytes to a parser, and panics if a
//! promise is broken.
#![allow(clippy::unwrap_used)]

mod metering;

use std::sync::LazyLock;
use std::time::Instant;

use hmac::KeyInit;
use percent_encoding::percent_decode;
use prost::Message;
use serde_json::{Value, json};

use crate::config::Config;
use crate::model::form::Input;
use crate::model::key::ImportedKey;
use crate::model::names::WorkspaceId;
use crate::model::origin::{Origin, OriginRule};
use crate::model::profile::ProfileKind;
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::policy::QuotaHeaders;
use crate::policy::origins::OriginList;
use crate::policy::profiles::ResolvedProfile;
use crate::policy::request::Request;
use crate::policy::route::Access;
use crate::quota::{Descriptor, Limiter};
use crate::shaping::{EventShaper, MemoryBudget, Pseudonyms, Shaper};
use crate::{cli, config, usage};

pub struct FuzzTarget {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Inputs to start from.
    pub seeds: &'static [&'static [u8]],
}

pub const TARGETS: &[FuzzTarget] = &[
    FuzzTarget {
        name: "paths",
        run: path,
        seeds: &[
            b"/admin/a",
            b"/docs/%2e%2e;x/%41dmin//b\\c",
            b"/w/acme/%252F",
        ],
    },
    FuzzTarget {
        name: "credentials",
        run: credential,
        seeds: &[
            b"k, k\nBearer b\n/a?k%65y=%20q&z=1",
            b"\nbearer a,Bearer a\n/",
        ],
    },
    FuzzTarget {
        name: "origins",
        run: origin,
        seeds: &[
            b"https://a.example.com",
            b"HTTPS://u@B.example.com:443/x",
            b"*.xn--a.test:80",
        ],
    },
    FuzzTarget {
        name: "forwarded",
        run: forwarded,
        seeds: &[b"1.2.3.4, 10.0.0.1", b"[::ffff:10.0.0.1]:80,,unknown"],
    },
    FuzzTarget {
        name: "descriptors",
        run: descriptor,
        seeds: &[&[1; 69], &[1; 104], DESCRIPTOR_SEED],
    },
    FuzzTarget {
        name: "spool",
        run: spool,
        seeds: &[SPOOL_SEED],
    },
    FuzzTarget {
        name: "events",
        run: events,
        seeds: &[EVENTS_SEED],
    },
    FuzzTarget {
        name: "metered_responses",
        run: metering::response,
        seeds: metering::RESPONSE_SEEDS,
    },
    FuzzTarget {
        name: "metered_requests",
        run: metering::request,
        seeds: metering::REQUEST_SEEDS,
    },
    FuzzTarget {
        name: "imports",
        run: import,
        seeds: IMPORT_SEEDS,
    },
    FuzzTarget {
        name: "config",
        run: config_file,
        seeds: &[CONFIG.as_bytes(), CONFIG_SEED],
    },
];

/// A token bucket for each address.
const DESCRIPTOR_SEED: &[u8] = b"\x02\x0a\x100123456789abcdef\x1a\x13\x1a\x11\x0a\x01a\x10\x05\
    \x28\x02\x30\x3c\x40\x01\x48\x03\x50\x03\x58\x01";
const SPOOL_SEED: &[u8] = b"\x0a\x02\x10\x01\x12\x14\x0a\x0d\x0a\x00\x10\x01\x3a\x01k\x78\x01\
    \x62\x02::\x10\xc8\x01\x58\x01\x1a\x05\x12\x01k\x28\x01";
const EVENTS_SEED: &[u8] = b"\x03: hi\r\nid: 1\nevent: matchEnd\ndata: [{\"playerId\": \"a\",\n\
    data: \"b\": {\"team\\u0049d\": [1e3, null]}}]\r\r";
const CSV_SEED: &str = "A title\nName;Key;Expires At;Allowed IPs;limits.hour;read only\n\
    \"a;b\";secret-one;25.03.2030 2:30 PM;10.0.0.1|::1;1 000;yes\n";
const JSON_SEED: &str = r#"{"keys": [
    {"name": "a", "key": "secret-one", "metadata": {"b": "c"}, "redirect_uris": ["app://x"]}
]}"#;
const KONG_SEED: &str = "_format_version: '3.0'\nconsumers:\n- username: a\n  \
    acls: [{group: g}]\n  keyauth_credentials: [{key: secret-one, ttl: 60}]\n\
    plugins: [{name: rate-limiting, consumer: a, config: {minute: 5}}]\n";
const AWS_SEED: &str = r#"{"items": [{"name": "a", "value": "secret-one", "enabled": true}]}"#;
const SECRET_SEED: &str = "apiVersion: v1\nkind: Secret\ndata: {api_key: c2VjcmV0LW9uZQo=}\n";
const IMPORT_SEEDS: &[&[u8]] = &[
    CSV_SEED.as_bytes(),
    JSON_SEED.as_bytes(),
    KONG_SEED.as_bytes(),
    AWS_SEED.as_bytes(),
    SECRET_SEED.as_bytes(),
];
const CONFIG_SEED: &[u8] = b"routes:\n- &a {path: /a, live: true, hosts: ['*.b']}\n\
    - {<<: *a, cost: 2}\nkeys: [{id: a, token: b, workspace: c}]\ncache: {max_stale: 2m}";

const CONFIG: &str = "
auth: {query_param: key, trusted_proxies: [10.0.0.0/8]}
routes:
- {path: '/admin/{*rest}'}
- {path: '/w/{workspace}/{*rest}'}
- {path: '/{*rest}', access: public}";
const NOW: Timestamp = Timestamp(1_800_000_000_000);

static POLICY: LazyLock<Policy> = LazyLock::new(|| Config::from_yaml(CONFIG).unwrap().policy);

/// What passes as public is not `/admin` to an upstream that decodes twice and folds everything
/// away.
fn path(path: &[u8]) {
    if !POLICY
        .routes
        .find(b"GET", b"", path)
        .is_ok_and(|found| found.route.access == Access::Public)
    {
        return;
    }
    let decoded: Vec<u8> = percent_decode(&percent_decode(path).collect::<Vec<_>>()).collect();
    let segments = decoded
        .split(|byte| b"/\\".contains(byte))
        .filter_map(|part| part.split(|byte| *byte == b';').next());
    let names: Vec<_> = segments.filter(|name| !name.is_empty()).collect();
    assert!(
        !names.contains(&&b".."[..])
            && !names
                .first()
                .is_some_and(|name| name.eq_ignore_ascii_case(b"admin"))
    );
}

/// A key is never empty, padded or over-long, and is gone from a query that it was removed from.
fn credential(bytes: &[u8]) {
    let mut lines = bytes.splitn(3, |byte| *byte == b'\n');
    let headers = [&b"x-api-key"[..], b"authorization"]
        .into_iter()
        .zip(&mut lines)
        .collect();
    let request = Request {
        headers,
        target: lines.next().unwrap_or_default(),
        ..Request::default()
    };
    if let Some(key) = POLICY
        .key_sources
        .find(&request)
        .as_ref()
        .and_then(|found| found.key())
    {
        assert!((1..=512).contains(&key.len()) && key == key.trim_ascii());
    }
    if let Some(target) = request.target_without("key") {
        let stripped = Request {
            target: &target,
            ..Request::default()
        };
        assert!(stripped.parameters("key").next().is_none() && stripped.path() == request.path());
    }
}

/// What is allowed is under the domain to a browser's parser too, and an origin's one spelling is
/// stable.
fn origin(bytes: &[u8]) {
    static LIST: LazyLock<OriginList> =
        LazyLock::new(|| OriginList::new(&["*.example.com".parse().unwrap()]));
    let text = String::from_utf8_lossy(bytes);
    for header in [&b"origin"[..], b"referer"] {
        if LIST.allows(&[(header, bytes)].into_iter().collect(), true) {
            // What a browser cannot parse, it cannot send.
            let Ok(url) = url::Url::parse(&text) else {
                continue;
            };
            assert!(
                url.scheme() == "https"
                    && url.port().is_none()
                    && url.host_str().unwrap().ends_with(".example.com")
            );
        }
    }
    if !text.contains('*')
        && let Some(origin) = Origin::parse(&text)
    {
        assert!(
            OriginRule::parse(&text)
                .ok()
                .is_none_or(|rule| rule.matches(&origin))
        );
    }
}

/// Whatever a client writes, the address that a trusted proxy added for it wins.
fn forwarded(bytes: &[u8]) {
    let client = |peer: &str, chain: &[u8]| {
        let headers = [(&b"x-forwarded-for"[..], chain)].into_iter().collect();
        POLICY.trusted_proxies.client_address(&Request {
            headers,
            peer: peer.parse().ok(),
            ..Request::default()
        })
    };
    assert!(client("10.0.0.1", bytes).is_none_or(|client| client == client.to_canonical()));
    assert_eq!(client("203.0.113.7", bytes), "203.0.113.7".parse().ok());
    assert_eq!(
        client("10.0.0.1", &[bytes, b", 203.0.113.7"].concat()),
        "203.0.113.7".parse().ok()
    );
}

/// Whatever decodes can be spent twice, and never admits more than its enforced limit.
fn descriptor(bytes: &[u8]) {
    use base64::Engine;
    use futures_util::FutureExt;
    let _ = Descriptor::decode(bytes);
    let Ok(descriptor) = Descriptor::decode(
        base64::engine::general_purpose::URL_SAFE_NO_PAD
            .encode(bytes)
            .as_bytes(),
    ) else {
        return;
    };
    assert_eq!(
        Descriptor::decode(descriptor.encode().as_bytes()).as_ref(),
        Ok(&descriptor)
    );
    let limiter = Limiter::new(None, None).now_or_never().unwrap().unwrap();
    let charge = descriptor.charge;
    for times in 1..=2 {
        let result = limiter
            .spend(&charge, false, NOW)
            .now_or_never()
            .unwrap()
            .unwrap();
        assert!(
            !result.is_admitted()
                || charge.rules.iter().all(|rule| rule
                    .enforced_limit
                    .is_none_or(|most| times * rule.needs() <= most))
        );
        let headers = result.headers(QuotaHeaders {
            x_ratelimit: true,
            ietf: true,
        });
        assert_eq!(
            headers.iter().any(|(name, _)| *name == "retry-after"),
            !result.is_admitted() && !charge.never_fits()
        );
    }
}

/// A frame that was changed does not read, and whatever does read can be added up.
fn spool(body: &[u8]) {
    let mut segment = usage::encode_frame(&[body]);
    for batch in usage::decode_frames(&segment).flatten() {
        usage::roll_up_alone(&batch);
        assert_eq!(Message::decode(&batch.encode_to_vec()[..]), Ok(batch));
    }
    segment[4 + body.len() / 2] ^= 1;
    assert!(usage::decode_frames(&segment).all(|frame| frame.is_err()));
    assert!(usage::decode_frames(body).count() <= body.len());
}

/// The output is the same however the input is cut, and its data is JSON without the field that is
/// removed.
fn events(bytes: &[u8]) {
    fn has_player(value: &Value) -> bool {
        match value {
            Value::Array(items) => items.iter().any(has_player),
            Value::Object(fields) => {
                fields.contains_key("playerId") || fields.values().any(has_player)
            }
            _ => false,
        }
    }
    let Some((size, stream)) = bytes.split_first() else {
        return;
    };
    let document = json!({
        "version": 1,
        "enabled": true,
        "identity_redaction": {"playerId": true, "teamId": "hash"},
    });
    let document = Input::read(&document).into_result().unwrap();
    let pseudonyms = Pseudonyms(hmac::Hmac::new_from_slice(b"").unwrap());
    let profile = ResolvedProfile {
        schema: &POLICY.profiles,
        kind: ProfileKind::Live,
        id: "",
        profile: &document,
        overriding: None,
        visited: None,
    };
    let shaped = |size: usize| -> Vec<u8> {
        let mut events = EventShaper::new(MemoryBudget::new(1 << 30).reservation(WorkspaceId(1)));
        let shaper = Shaper {
            profile,
            viewer: None,
            pseudonyms: &pseudonyms,
            nested: &[("/a/*/b".into(), "playerEvents".into())].into(),
        };
        stream
            .chunks(size)
            .flat_map(|chunk| events.push(chunk, &shaper, Instant::now()).unwrap())
            .collect()
    };
    let whole = shaped(usize::MAX);
    assert_eq!(whole, shaped(usize::from(*size) + 1));
    for data in whole
        .split(|byte| b"\r\n".contains(byte))
        .filter_map(|line| line.strip_prefix(b"data"))
    {
        serde_json::from_slice::<serde::de::IgnoredAny>(&data[1..]).unwrap();
        assert!(!serde_json::from_slice(&data[1..]).is_ok_and(|value| has_player(&value)));
    }
}

/// A row that passes is one that the server can read, and holds no plaintext.
fn import(bytes: &[u8]) {
    let Ok(rows) = cli::read_import(bytes, &Default::default()) else {
        return;
    };
    for row in rows.valid {
        let row = serde_json::from_str(row.json.get()).unwrap();
        assert!(Input::<ImportedKey>::read(&row).issues.is_empty());
    }
}

/// No text makes the config reader panic.
fn config_file(bytes: &[u8]) {
    if let Ok(text) = config::text::decode(bytes) {
        drop(Config::from_yaml(&text));
    }
}

#[test]
fn every_target_takes_its_seeds_and_each_prefix_of_them() {
    for FuzzTarget { run, seeds, .. } in TARGETS {
        for seed in *seeds {
            for end in 0..=seed.len() {
                run(&seed[..end]);
            }
        }
    }
}

#[test]
fn the_seeds_of_files_are_valid_files() {
    assert!(usage::decode_frames(&usage::encode_frame(&[SPOOL_SEED])).all(|frame| frame.is_ok()));
    for seed in IMPORT_SEEDS {
        let rows = cli::read_import(seed, &Default::default()).unwrap();
        assert!(rows.errors.is_empty() && !rows.valid.is_empty());
    }
}

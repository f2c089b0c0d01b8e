//! A search of keys skips blocks of them, and still gives exactly what a plain scan gives.

use std::ops::Range;

use rand::prelude::*;
use serde_json::{Value, json};
use url::form_urlencoded::byte_serialize;

use super::SETUP;
use crate::harness::{ACME, Keyward, sha256_hex, wait_until};

/// Stored as 1,700,000,000,000.
const LAST_USE: &str = "2023-11-14T22:13:20Z";

fn start() -> Keyward {
    let keyward = Keyward::start_on(SETUP, "routes: []");
    keyward.workspace("acme", json!({}));
    keyward
}

fn encode(text: &str) -> String {
    byte_serialize(text.as_bytes()).collect()
}

/// Follows the cursors to the end, and checks that only the last page is short.
fn list(keyward: &Keyward, query: &str, limit: usize) -> Vec<Value> {
    let mut keys = Vec::new();
    let mut cursor = String::new();
    loop {
        let path = format!("{ACME}/keys?limit={limit}&{query}{cursor}");
        let page = keyward.admin.get(&path).ok();
        let items = page["items"].as_array().unwrap();
        assert!(cursor.is_empty() || !items.is_empty(), "{path}");
        keys.extend_from_slice(items);
        let Some(next) = page["next_cursor"].as_str() else {
            return keys;
        };
        assert_eq!(items.len(), limit, "{path}");
        cursor = format!("&cursor={next}");
    }
}

fn text<'k>(key: &'k Value, field: &str) -> &'k str {
    key[field].as_str().unwrap_or_default()
}

fn names_found(keyward: &Keyward, query: &str) -> Vec<String> {
    let keys = list(keyward, query, 50);
    keys.iter().map(|key| text(key, "name").into()).collect()
}

fn count_blocks(keyward: &Keyward, condition: &str) -> usize {
    let sql = format!("SELECT CAST(count(*) AS TEXT) FROM key_blocks WHERE {condition}");
    keyward.query(&sql)[0].parse().unwrap()
}

fn restart(keyward: &mut Keyward) {
    keyward.stop("TERM");
    keyward.start_again();
}

/// Makes the blocks look old, and restarts, since the background job first runs at the start.
fn rebuild_blocks(keyward: &mut Keyward) {
    keyward.query("UPDATE key_blocks SET built_at = 1 WHERE built_at > 0");
    restart(keyward);
    wait_until("the rebuild", || count_blocks(keyward, "built_at < 2") == 0);
}

/// Inserts keys as a release without blocks does. Each id is `stem` and the key's number, and each
/// name is that in angle brackets.
fn insert_by_sql(keyward: &Keyward, stem: &str, numbers: Range<u32>) {
    keyward.query(&format!(
        "UPDATE installation SET revision = revision;
         WITH RECURSIVE numbers (n) AS (
             SELECT {first} UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < {end}
         ), ids (id) AS (SELECT '{stem}' || n FROM numbers)
         INSERT INTO keys (workspace_id, id, counted_as, name, search_name, prefix, type, org_wide,
             created_at, created_by, replaced, settings)
         SELECT w.id, ids.id, ids.id, '<' || ids.id || '>', '<' || ids.id || '>', 'imported',
             'secret', false, 0, 'root', false, '{{}}'
         FROM ids, workspaces w WHERE w.slug = 'acme';
         UPDATE workspaces SET key_count = key_count + {count} WHERE slug = 'acme'",
        first = numbers.start,
        end = numbers.end,
        count = numbers.len(),
    ));
}

/// Keys with the ids `a10000` and up, of which all but the last hundred are in blocks.
fn start_with_blocks(blocks: u32) -> Keyward {
    let mut keyward = start();
    insert_by_sql(&keyward, "a", 10_000..10_100 + blocks * 256);
    restart(&mut keyward);
    wait_until("the backfill", || {
        count_blocks(&keyward, "built_at > 0") == blocks as usize
    });
    keyward
}

/// Most names are plain, so that a search for another word skips some blocks.
fn random_name(random: &mut StdRng) -> String {
    const WORDS: [&str; 8] = [
        "Zoë", "ÉCOLE", "İzmir", "鍵", "100%", "a_b", "wow!", "back\\up",
    ];
    let number = random.random_range(0..10_000);
    if random.random_ratio(1, 50) {
        format!("{} {number}", WORDS.choose(random).unwrap())
    } else {
        format!("Key {number}")
    }
}

fn import_random_keys(keyward: &Keyward, random: &mut StdRng, count: usize) {
    let random_key = |_| {
        let mut key = json!({
            "name": random_name(random),
            "sha256": sha256_hex(&random.random::<u64>().to_string()),
            "prefix": format!("Old_{:03X}É", random.random_range(0..4_096)),
        });
        match random.random_range(0..20) {
            0 => key["status"] = "revoked".into(),
            1 => key["expires_at"] = "2900-01-01T00:00:00Z".into(),
            2 => key["subscriber"] = "ana".into(),
            _ => {}
        }
        key
    };
    let keys: Vec<_> = (0..count).map(random_key).collect();
    let path = format!("{ACME}/keys/import");
    keyward.admin.post(&path, json!({"keys": keys})).ok();
}

fn matches_text(key: &Value, q: &str) -> bool {
    let q = q.to_lowercase();
    text(key, "name").to_lowercase().contains(&q)
        || text(key, "prefix").to_ascii_lowercase().starts_with(&q)
        || text(key, "id").starts_with(&q)
}

/// A query, and whether a key passes it.
type Filter = (&'static str, fn(&Value) -> bool);

const FILTERS: [Filter; 8] = [
    ("", |_| true),
    ("status=active", |key| key["status"] == "active"),
    ("status=revoked", |key| key["status"] == "revoked"),
    ("subscriber=ana", |key| key["subscriber"] == "ana"),
    ("expires_before=2950-01-01T00:00:00Z", |key| {
        !key["expires_at"].is_null()
    }),
    ("unused_since=1970-01-01T00:00:00Z", |key| {
        key["last_used_at"].is_null()
    }),
    ("unused_since=2023-11-14T22:13:20Z", |key| {
        !text(key, "last_used_at").starts_with(&LAST_USE[..4])
    }),
    ("unused_since=2023-11-14T22:13:21Z", |_| true),
];

/// Compares searches with the unfiltered list, which reads no block.
fn assert_searches_match_a_scan(keyward: &Keyward, random: &mut StdRng, also: &[String]) {
    let all = list(keyward, "", 500);
    let assert_finds = |query: &str, is_match: &dyn Fn(&Value) -> bool| {
        let matching = all.iter().filter(|key| is_match(key));
        let expected: Vec<_> = matching.map(|key| text(key, "id")).collect();
        let found = list(keyward, query, expected.len() / 4 + 1);
        let found: Vec<_> = found.iter().map(|key| text(key, "id")).collect();
        assert_eq!(found, expected, "{query}");
    };
    let fixed = [
        "", "nothing", "ZOË", "éc", "İ", "鍵", "%", "0%", "_", "a_", "!", "\\", "w", "77", "old_",
    ];
    let mut texts: Vec<String> = fixed.map(String::from).into();
    texts.extend_from_slice(also);
    for key in all.sample(random, 5) {
        let id_length = random.random_range(11..=36);
        texts.push(text(key, "id")[..id_length].to_uppercase());
        texts.push(text(key, "prefix").chars().take(7).collect());
        texts.push(text(key, "name").into());
    }
    for q in &texts {
        let search = format!("q={}", encode(q));
        assert_finds(&search, &|key| matches_text(key, q));
        let (filter, passes) = FILTERS[1..].choose(random).unwrap();
        let is_match = |key: &Value| matches_text(key, q) && passes(key);
        assert_finds(&format!("{search}&{filter}"), &is_match);
    }
    for (filter, passes) in FILTERS {
        assert_finds(filter, &passes);
    }
}

/// Renames, rotates and deletes some keys. Returns their names and prefixes, old and new.
fn change_random_keys(keyward: &Keyward, random: &mut StdRng) -> Vec<String> {
    let active = list(keyward, "status=active", 500);
    let mut texts = Vec::new();
    for (index, key) in active.sample(random, 6).enumerate() {
        let path = format!("{ACME}/keys/{}", text(key, "id"));
        texts.push(text(key, "name").into());
        match index % 3 {
            0 => {
                let name = format!("Renamed {index}");
                keyward.admin.patch(&path, json!({"name": name})).ok();
                texts.push(name);
            }
            1 => {
                let rotate = format!("{path}/rotate");
                let rotated = keyward.admin.post(&rotate, json!({})).ok();
                texts.push(text(&rotated, "prefix").into());
            }
            _ => {
                keyward.admin.delete(&path).answers(204);
            }
        }
    }
    texts
}

#[test]
fn a_search_gives_what_a_plain_scan_gives_while_keys_change() {
    let mut random = StdRng::seed_from_u64(7);
    let mut keyward = start();
    let ana = format!("{ACME}/subscribers/ana");
    keyward.admin.put(&ana, json!({})).ok();
    for count in [1_000, 300, 336] {
        import_random_keys(&keyward, &mut random, count);
    }
    assert_eq!(count_blocks(&keyward, "built_at > 0"), 6);
    // A few keys were last used long ago, and a few never, so that some blocks have neither.
    keyward.query(
        "INSERT INTO key_activity (workspace_id, key_id, first_used_at, last_used_at)
         SELECT workspace_id, id, 1, CASE WHEN name LIKE '%111' THEN 1 ELSE 1700000000000 END
         FROM keys WHERE name NOT LIKE 'wow%'",
    );
    rebuild_blocks(&mut keyward);
    assert!(count_blocks(&keyward, "min_last_use = 1700000000000") > 0);
    assert_searches_match_a_scan(&keyward, &mut random, &[]);

    let changed = change_random_keys(&keyward, &mut random);
    assert_searches_match_a_scan(&keyward, &mut random, &changed);

    keyward.admin.delete(&ana).answers(204);
    rebuild_blocks(&mut keyward);
    assert_searches_match_a_scan(&keyward, &mut random, &changed);
}

#[test]
fn keys_from_before_the_upgrade_are_indexed_and_found_across_many_blocks() {
    let keyward = start_with_blocks(70);
    keyward.query("UPDATE keys SET revoked_at = 1 WHERE id LIKE '%000'");
    let names = |step| -> Vec<_> {
        let numbers = (10_000..28_020).step_by(step).rev();
        numbers.map(|number| format!("<a{number}>")).collect()
    };

    assert_eq!(names_found(&keyward, "q=00%3E"), names(100));
    assert_eq!(names_found(&keyward, "q=0%3E&status=revoked"), names(1_000));
    assert_eq!(names_found(&keyward, "q=000%3E"), names(1_000));
    // The ids on both sides of a block's end.
    assert_eq!(names_found(&keyward, "q=a10255"), ["<a10255>"]);
    assert_eq!(names_found(&keyward, "q=a10256"), ["<a10256>"]);
}

#[test]
fn subscribers_keys_from_before_the_upgrade_are_indexed_without_a_revision() {
    let mut keyward = start();
    let ana = format!("{ACME}/subscribers/ana");
    keyward.admin.put(&ana, json!({})).ok();
    insert_by_sql(&keyward, "a", 100..400);
    keyward.query("UPDATE keys SET subscriber = 'ana'; UPDATE workspaces SET key_count = 0");
    let revision = "SELECT CAST(revision AS TEXT) FROM installation";
    let before = keyward.query(revision);

    restart(&mut keyward);
    wait_until("the backfill", || count_blocks(&keyward, "TRUE") == 1);
    assert_eq!(keyward.query(revision), before);
}

#[test]
fn what_a_replica_of_the_release_before_writes_is_found_at_once() {
    let keyward = start_with_blocks(4);
    keyward.query("UPDATE key_blocks SET built_at = 9000000000000");
    insert_by_sql(&keyward, "a10001-late", 1..2);
    keyward.query("UPDATE keys SET name = 'New', search_name = 'new' WHERE id = 'a10256'");
    keyward.query("UPDATE keys SET prefix = 'Fresh_1' WHERE id = 'a10767'");
    keyward.query("UPDATE keys SET search_name = search_name, revoked_at = 1 WHERE id = 'a10800'");

    assert_eq!(names_found(&keyward, "q=late"), ["<a10001-late1>"]);
    assert_eq!(names_found(&keyward, "q=new"), ["New"]);
    assert_eq!(names_found(&keyward, "q=fresh"), ["<a10767>"]);
    // The block whose key was only revoked needs no rebuild.
    assert_eq!(count_blocks(&keyward, "built_at = 9000000000000"), 1);
}

#[test]
fn a_search_does_not_read_the_keys_of_a_block_that_cannot_match() {
    let keyward = start_with_blocks(2);
    let never_used = format!("unused_since={LAST_USE}");
    assert_eq!(names_found(&keyward, "q=10300"), ["<a10300>"]);
    assert_eq!(names_found(&keyward, &never_used).len(), 612);

    keyward.query("UPDATE key_blocks SET names = '', min_last_use = 1700000000000");
    assert_eq!(names_found(&keyward, "q=10300"), [""; 0]);
    assert_eq!(names_found(&keyward, &never_used).len(), 100);
}

#[test]
fn a_rebuild_splits_full_blocks_merges_sparse_ones_and_forgets_deleted_names() {
    let mut keyward = start_with_blocks(4);
    insert_by_sql(&keyward, "a10000-", 1_000..1_600);
    keyward.query("DELETE FROM keys WHERE id BETWEEN 'a10260' AND 'a10511' OR id > 'a10770'");
    rebuild_blocks(&mut keyward);

    let ranges = "SELECT start_id || '..' || end_id FROM key_blocks ORDER BY end_id";
    assert_eq!(
        keyward.query(ranges),
        [
            "..a10000-1255",
            "a10000-1255..a10000-1511",
            "a10000-1511..a10256",
            "a10256..a10768",
        ]
    );
    assert_eq!(count_blocks(&keyward, "names LIKE '%a10300%'"), 0);
    assert_eq!(names_found(&keyward, "q=%3E").len(), 771 + 600 - 252);
}

#[test]
fn keys_that_are_created_one_by_one_are_indexed_too() {
    let keyward = start();
    insert_by_sql(&keyward, "0-", 100..400);
    // One creation in 64 looks at the tail, so 2,000 in a row all but never fail to.
    let is_indexed = (0..2_000).any(|_| {
        keyward.key_in("acme", json!({}));
        count_blocks(&keyward, "TRUE") > 0
    });
    assert!(is_indexed);
}

#[test]
fn a_workspaces_blocks_are_deleted_with_it() {
    let keyward = start_with_blocks(1);
    keyward.admin.delete(ACME).answers(204);
    assert_eq!(count_blocks(&keyward, "TRUE"), 0);
}

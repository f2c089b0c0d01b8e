//! Replicas store usage side by side, and each request still counts once.

use std::fs;

use serde_json::{Value, json};
use sqlx::{Connection, PgConnection};

use crate::durability::{send, spool_files, spooled_entries, usage_today};
use crate::harness::Condition::{Cut, Healthy};
use crate::harness::postgres::query;
use crate::harness::{ACME, Fleet, LONG_REDIS_TIMEOUT, Postgres, Stack, block_on, wait_until};

fn start_fleet<const N: usize>() -> Fleet<N> {
    Fleet::start(&format!(
        "{LONG_REDIS_TIMEOUT}routes: [{{path: '/{{*rest}}'}}]"
    ))
}

/// Until it is dropped, a batch that holds a request for `/held` stops as it stores that row.
struct Hold {
    _connection: PgConnection,
}

impl Hold {
    fn new(postgres: &Postgres) -> Self {
        postgres.query(
            "CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                 PERFORM pg_advisory_xact_lock_shared(1); RETURN NEW;
             END $$;
             CREATE TRIGGER hold BEFORE INSERT ON usage_requests
             FOR EACH ROW WHEN (NEW.path = '/held') EXECUTE FUNCTION hold()",
        );
        let mut connection = block_on(PgConnection::connect(&postgres.url())).unwrap();
        block_on(sqlx::raw_sql("SELECT pg_advisory_lock(1)").execute(&mut connection)).unwrap();
        Self {
            _connection: connection,
        }
    }
}

fn wait_until_held(postgres: &Postgres, batches: usize) {
    let waiting = "SELECT pid FROM pg_stat_activity \
        WHERE datname = current_database() AND wait_event = 'advisory' AND query LIKE 'COPY%'";
    wait_until("held batches", || postgres.query(waiting).len() == batches);
}

#[test]
fn a_replica_stores_while_anothers_batch_for_the_same_key_is_under_way() {
    let fleet = start_fleet::<2>();
    let [a, b] = &fleet.replicas;
    let key = a.key(json!({}));
    let hold = Hold::new(&fleet.postgres);
    a.get("/held").key(&key).passes();
    wait_until_held(&fleet.postgres, 1);

    send(b, &key, 10);
    assert_eq!(b.billed_for(10), 10);
    assert_eq!(
        b.keyward
            .metric(r#"keyward_store_errors_total{store="database"}"#),
        0.0
    );
    assert_eq!(
        a.keyward
            .metric(r#"keyward_store_errors_total{store="database"}"#),
        0.0
    );
    drop(hold);
    assert_eq!(b.billed_for(11), 11);
}

#[test]
fn two_replicas_that_store_the_same_entries_at_once_bill_them_once() {
    let fleet = start_fleet::<2>();
    let [a, b] = &fleet.replicas;
    let key = a.key(json!({}));
    send(a, &key, 10);
    a.recorded(10);
    fleet.links[0].set(Cut);
    let before = spooled_entries(&a.keyward);
    a.get("/held").key(&key).passes();
    wait_until("the spool", || spooled_entries(&a.keyward) > before);

    let hold = Hold::new(&fleet.postgres);
    let copies = b.keyward.folder.path("keyward-data/spool");
    fs::create_dir_all(&copies).unwrap();
    for file in spool_files(&a.keyward) {
        fs::copy(&file, copies.join("copy")).unwrap();
        fs::rename(copies.join("copy"), copies.join(file.file_name().unwrap())).unwrap();
    }
    fleet.links[0].set(Healthy);
    wait_until_held(&fleet.postgres, 2);
    drop(hold);

    for replica in [a, b] {
        wait_until("an empty spool", || {
            spool_files(&replica.keyward).is_empty()
        });
    }
    assert_eq!(usage_today(&b.keyward), (11, 0));
    assert_eq!(b.billed_for(11), 11);
    assert_eq!(
        fleet.postgres.query("SELECT count(*) FROM usage_requests"),
        ["11"]
    );
}

#[test]
fn an_erasure_or_a_deletion_reaches_a_batch_that_is_under_way() {
    for (deletes, left) in [(false, &["-"][..]), (true, &[])] {
        let fleet = start_fleet::<1>();
        let [stack] = &fleet.replicas;
        let hold = Hold::new(&fleet.postgres);
        stack.get("/held").key(stack.key(json!({}))).passes();
        wait_until_held(&fleet.postgres, 1);
        if deletes {
            stack.admin().delete(ACME).answers(204);
        } else {
            let path = format!("{ACME}/usage/erase");
            stack.admin().post(&path, json!({"ip": "127.0.0.1"})).ok();
        }
        drop(hold);

        let billed = "SELECT requests FROM billing_sums";
        wait_until("the bill", || fleet.postgres.query_view(billed) == ["1"]);
        let addresses = "SELECT coalesce(ip_address, '-') FROM usage_requests";
        assert_eq!(fleet.postgres.query(addresses), left);
        let in_totals = "SELECT key_id FROM usage_sums WHERE addresses <> '[]'";
        assert_eq!(fleet.postgres.query_view(in_totals), [""; 0]);
    }
}

#[test]
fn a_run_of_erasures_does_not_keep_a_batch_from_being_stored() {
    let fleet = start_fleet::<1>();
    let [stack] = &fleet.replicas;
    fleet.postgres.query(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             PERFORM pg_sleep(0.5); RETURN NULL;
         END $$;
         CREATE TRIGGER slow AFTER INSERT ON billing_deltas EXECUTE FUNCTION slow()",
    );
    send(stack, &stack.key(json!({})), 10);
    let path = format!("{ACME}/usage/erase");
    wait_until("usage", || {
        stack.admin().post(&path, json!({"ip": "127.0.0.1"})).ok();
        usage_today(&stack.keyward) == (10, 0)
    });
}

fn reports(stack: &Stack, key_path: &str) -> Vec<Value> {
    let of_workspace = [
        "usage",
        "usage/daily",
        "usage/billing",
        "keys",
        "keys?unused_since=2020-01-01T00:00:00Z",
    ];
    let paths = of_workspace.map(|report| format!("{ACME}/{report}"));
    let paths = paths.into_iter().chain([format!("{key_path}/usage")]);
    let mut answers: Vec<Value> = paths.map(|path| stack.admin().get(&path).ok()).collect();
    // An hour may begin between two calls.
    for answer in &mut answers {
        answer["hourly"].take();
    }
    answers
}

#[test]
fn folding_deltas_changes_no_report() {
    let fleet = start_fleet::<2>();
    let [a, b] = &fleet.replicas;
    let key = a.key(json!({}));
    let count_deltas =
        "SELECT (SELECT count(*) FROM usage_deltas) + (SELECT count(*) FROM billing_deltas)";
    for round in 1..=2 {
        fleet
            .postgres
            .query("UPDATE delta_sweeps SET due_at = 'infinity'");
        send(a, &key, 10);
        send(b, &key, 10);
        a.recorded(round * 20);
        // More than one range, in rows that add nothing.
        fleet.postgres.query(
            "INSERT INTO usage_deltas SELECT day, workspace_id, 'idle-' || n, '', 0, 0, 0, 0, 0, 0, 0, 0,
                 '{}', '{}', '{}', '[]', 0, 0
             FROM (SELECT * FROM usage_deltas LIMIT 1) one, generate_series(1, 5000) n",
        );
        let before = reports(a, &key.path);
        assert!(before[3]["items"][0]["last_used_at"].is_string());
        assert_eq!(before[4]["items"], json!([]));

        fleet
            .postgres
            .query("UPDATE delta_sweeps SET due_at = now()");
        wait_until("the sweep", || fleet.postgres.query(count_deltas) == ["0"]);
        assert_eq!(reports(a, &key.path), before);
    }
    let totals = "SELECT requests || ' ' || (endpoints::jsonb #>> '{\"/{*rest}\", GET, 0}') \
        FROM usage_totals";
    assert_eq!(fleet.postgres.query(totals), ["40 40", "40 40"]);
}

#[test]
fn raw_rows_and_sums_are_hidden_outside_their_scope() {
    let fleet = start_fleet::<1>();
    let [stack] = &fleet.replicas;
    send(stack, &stack.key(json!({})), 10);
    stack.recorded(10);
    for table in ["usage_requests", "usage_sums", "billing_sums"] {
        let has_rows = |scope| {
            let script =
                format!("SET keyward.scope = '{scope}'; SELECT 'yes' FROM {table} LIMIT 1");
            !query(&fleet.postgres.url(), &script).unwrap().is_empty()
        };
        assert_eq!(["all", "1"].map(has_rows), [true, false], "{table}");
    }
}

//! What is particular to PostgreSQL: row-level security, poolers, TLS, start-up, and moving in from
//! SQLite.

mod urls;

use serde_json::{Value, json};
use sqlx::{Connection, PgConnection};

use crate::harness::postgres::{PASSWORD, query};
use crate::harness::{
    ACME, CertificateAuthority, Envoy, Folder, Key, Keyward, Port, Postgres, Stack, block_on,
    wait_until,
};
use crate::lifecycle::rotate;

const CONFIG: &str = "routes: [{path: /x}]";

fn folder_with_database(url: &str) -> Folder {
    Folder::with_config(CONFIG).env("KEYWARD_DATABASE_URL", url)
}

#[test]
fn a_query_without_its_tenant_filter_sees_nothing_foreign() {
    let postgres = Postgres::new();
    let keyward = Keyward::start_in(&folder_with_database(&postgres.url()), "");
    assert!(!keyward.log().contains("row-level security"));
    for slug in ["acme", "globex"] {
        keyward.workspace(slug, json!({}));
    }
    // Each new key is named with the result of an unfiltered query, made within the server's own
    // transaction.
    postgres.query(
        "CREATE FUNCTION peek() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             NEW.name = (SELECT string_agg(slug, ',') FROM workspaces)
                 || ':' || (SELECT count(*) FROM keys);
             RETURN NEW;
         END $$;
         CREATE TRIGGER peek BEFORE INSERT ON keys FOR EACH ROW EXECUTE FUNCTION peek()",
    );
    let names = ["globex", "globex", "acme"].map(|slug| {
        let key = keyward.key_in(slug, json!({}));
        keyward.admin.get(&key.path).ok()["name"].clone()
    });
    assert_eq!(names, ["globex:0", "globex:1", "acme:0"]);
    assert_eq!(
        query(&postgres.url(), "SELECT count(*) FROM keys").unwrap(),
        ["0"]
    );

    let unguarded = "
        SELECT relname
        FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attname = 'workspace_id'
        WHERE relkind IN ('r', 'p') AND NOT (relrowsecurity AND relforcerowsecurity)";
    assert_eq!(postgres.query(unguarded), [""; 0]);
}

#[test]
fn a_role_that_bypasses_row_level_security_is_warned_of() {
    let postgres = Postgres::new();
    Keyward::start_in(&folder_with_database(&postgres.superuser_url()), "")
        .logged("bypasses row-level security");
}

#[test]
fn pgbouncer_in_transaction_mode_works() {
    let postgres = Postgres::new();
    let (_pooler, port, _files) = postgres.pooler();
    let folder = folder_with_database(&postgres.url_via(port.addr));
    let stack = Stack::around(Keyward::start_in(&folder, ""), &[]);
    let other = Keyward::start_in(&folder, "");
    for _ in 0..5 {
        let key = other.key_in("acme", json!({}));
        assert_eq!(stack.flood(4, 1, |_| stack.get("/x").key(&key)), [200; 4]);
        other.revoke(&key);
        stack.get("/x").key(&key).refused(401, "key_revoked");
    }
    other.logged("N replicas admit N times the limit");
}

#[test]
fn start_up_names_the_store_and_the_cause_and_never_the_password() {
    let postgres = Postgres::new();
    let files = Folder::empty();
    let verified = |ca: std::path::PathBuf| {
        postgres.url().replace(
            "disable",
            &format!("verify-full&sslrootcert={}", ca.display()),
        )
    };
    folder_with_database(&verified(Postgres::ca_file())).run("migrate", 0);
    CertificateAuthority::new(&files, "other");

    for (url, cause) in [
        (verified(files.path("other.crt")), "certificate"),
        (
            postgres
                .url()
                .replace(PASSWORD, &format!("{PASSWORD}-wrong")),
            "password authentication failed",
        ),
        (postgres.url_via(Port::reserve().addr), "refused"),
        (postgres.url_via("127.0.0.1:port"), "URL is not valid"),
        (postgres.url().replace("postgres:", "mysql:"), "postgres://"),
        (
            format!("{}&pasword={PASSWORD}", postgres.url()),
            "parameter",
        ),
    ] {
        let output = folder_with_database(&url).run("serve --ops-addr 127.0.0.1:0", 1);
        let last = output.lines().last().unwrap();
        assert!(last.contains(cause), "{output}");
        assert!(
            last.contains("PostgreSQL") || last.contains("database"),
            "{output}"
        );
        assert!(!output.contains(PASSWORD), "{output}");
    }
}

#[test]
fn a_database_from_a_newer_release_is_refused() {
    let postgres = Postgres::new();
    let folder = folder_with_database(&postgres.url());
    folder.run("migrate", 0);
    postgres.query("INSERT INTO migrations VALUES (999, 0)");
    assert!(folder.run("migrate", 1).contains("newer release"));
}

/// Every list in the REST API, and the usage of one key.
fn read_everything(keyward: &Keyward, key: &Key) -> Vec<Value> {
    let platform = ["/v1/plans", "/v1/orgs", "/v1/workspaces", "/v1/audit"].map(String::from);
    let workspace =
        ["keys", "sites", "roles", "subscribers", "audit"].map(|list| format!("{ACME}/{list}"));
    let usage = format!("{}/usage", key.path);
    platform
        .into_iter()
        .chain(workspace)
        .chain([usage])
        .map(|path| keyward.admin.get(&path).ok())
        .collect()
}

#[test]
fn an_embedded_database_moves_in_whole() {
    let mut before = Stack::start(CONFIG);
    before.keyward.site("acme", "shop");
    before
        .admin()
        .put(
            &format!("{ACME}/roles/r"),
            json!({"grants": [{"sites": ["shop"], "permissions": ["a:b"]}]}),
        )
        .ok();
    before
        .admin()
        .put(&format!("{ACME}/subscribers/s"), json!({}))
        .ok();
    let old = before.key(json!({"name": "Grüße", "role": "r", "metadata": {"a": "b"}}));
    let new = rotate(&before, &old, 3600);
    let revoked = before.key(json!({"subscriber": "s"}));
    before.keyward.revoke(&revoked);
    before.get("/x").key(&new).passes();
    wait_until("usage", || {
        before.keyward.total_requests(&new) == 1
            && !before.admin().get(&new.path).ok()["last_used_at"].is_null()
    });
    let stored = read_everything(&before.keyward, &new);

    let postgres = Postgres::new();
    let folder = folder_with_database(&postgres.url());
    let data = before.keyward.folder.path("keyward-data");
    let migrate = format!("migrate --from {}", data.display());
    assert!(folder.run(&migrate, 1).contains("locked"));
    before.keyward.stop("TERM");
    let copied = folder.run(&migrate, 0);
    assert!(folder.run(&migrate, 1).contains("not empty"));
    let tables = postgres.query(
        "SELECT relname FROM pg_class
         WHERE relnamespace = 'public'::regnamespace
             AND relkind IN ('r', 'p') AND NOT relispartition",
    );
    let mut not_copied: Vec<_> = tables
        .into_iter()
        .filter(|table| !copied.contains(&format!(" {table}\n")))
        .collect();
    not_copied.sort();
    assert_eq!(
        not_copied,
        [
            "billing_deltas",
            "changes",
            "delta_sweeps",
            "installation",
            "migration_checksums",
            "migrations",
            "replicas",
            "usage_deltas"
        ]
    );

    let after = Keyward::start_in(&folder, "");
    assert_eq!(read_everything(&after, &new), stored);
    after.key_in("acme", json!({}));
    let envoy = Envoy::start(after.addr("grpc"), before.upstream.addr, &[]);
    envoy.client.get("/x").key(&old).passes();
    envoy
        .client
        .get("/x")
        .key(&revoked)
        .refused(401, "key_revoked");
}

#[test]
fn logical_replication_and_a_long_reader_hold_up_no_write() {
    let postgres = Postgres::new();
    let stack = Stack::around(
        Keyward::start_in(&folder_with_database(&postgres.url()), ""),
        &[],
    );
    postgres.query("CREATE PUBLICATION everything FOR ALL TABLES");
    let mut reader = block_on(PgConnection::connect(&postgres.url())).unwrap();
    let hold_read_locks = "BEGIN; LOCK usage_requests, workspaces IN ACCESS SHARE MODE";
    block_on(sqlx::raw_sql(hold_read_locks).execute(&mut reader)).unwrap();

    let key = stack.key(json!({}));
    stack.get("/x").key(&key).passes();
    wait_until("the day's first partition", || {
        stack.keyward.total_requests(&key) == 1
    });
    let erased = stack
        .admin()
        .post(&format!("{ACME}/usage/erase"), json!({"ip": "127.0.0.1"}))
        .ok();
    assert_eq!(erased["requests"], 1);
    stack.admin().delete(ACME).answers(204);
}

//! A PostgreSQL URL does what it does in `psql`, or is refused by name.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};

use super::folder_with_database;
use crate::harness::postgres::{PASSWORD, psql_connects};
use crate::harness::{
    CertificateAuthority, Folder, Keyward, Port, Postgres, Stack, block_on, wait_until,
};

/// A database, and a folder with the authority `other.crt`, which did not sign for its server.
struct Fixture {
    postgres: Postgres,
    folder: Folder,
    dead: Port,
}

/// `Ok`, or a piece of the message.
type Outcome = Result<(), &'static str>;

impl Fixture {
    fn new() -> Self {
        let folder = Folder::empty();
        CertificateAuthority::new(&folder, "other").issue(&folder, "impostor");
        Self {
            postgres: Postgres::new(),
            folder,
            dead: Port::reserve(),
        }
    }

    fn with_env(mut self, name: &str, value: &str) -> Self {
        self.folder = self.folder.clone().env(name, self.fill(value));
        self
    }

    /// A template that starts with `?` is a query for the usual URL.
    fn fill(&self, template: &str) -> String {
        let files = Postgres::server_folder().display().to_string();
        let template = match template.strip_prefix('?') {
            Some(query) => format!("postgres://LOGIN@ADDR/NAME?{query}"),
            None => template.into(),
        };
        template
            .replace("LOGIN", "NAME:SECRET")
            .replace("NAME", &self.postgres.name)
            .replace("SECRET", PASSWORD)
            .replace("ADDR", "127.0.0.1:PORT")
            .replace("PORT", &Postgres::addr().port().to_string())
            .replace("DEAD", &self.dead.addr.port().to_string())
            .replace("%FILES", &files.replace('/', "%2F"))
            .replace("FILES", &files)
    }

    #[track_caller]
    fn check(&self, template: &str, expected: Outcome) {
        let folder = self.folder.clone();
        let folder = folder.env("KEYWARD_DATABASE_URL", self.fill(template));
        println!("{template}");
        let output = folder.run("migrate", i32::from(expected.is_err()));
        if let Err(cause) = expected {
            assert!(output.contains(cause), "{template}: {output}");
        }
        assert!(!output.contains(PASSWORD), "{template}: {output}");
    }

    #[track_caller]
    fn check_against_psql(&self, template: &str, expected: Outcome) {
        self.check(template, expected);
        let connects = psql_connects(&self.folder, &self.fill(template));
        assert_eq!(connects, expected.is_ok(), "psql: {template}");
    }
}

#[test]
fn hosts_ports_and_sockets_are_read_as_psql_reads_them() {
    let fixture = Fixture::new();
    for url in [
        "postgresql://LOGIN@127.0.0.1:DEAD,ADDR/NAME?target_session_attrs=read-write",
        "postgres://LOGIN@/NAME?host=127.0.0.1,localhost&port=DEAD,PORT",
        "postgres://LOGIN@/NAME?host=FILES/none,127.0.0.1&port=PORT",
        "postgres://LOGIN@/NAME?hostaddr=127.0.0.1,127.0.0.1&port=DEAD,PORT",
        "postgres://LOGIN@/NAME?host=FILES&port=PORT&sslmode=require",
        "postgres://LOGIN@localhost:PORT/NAME?host=%FILES",
        "postgres://LOGIN@%FILES:PORT/NAME",
        "postgres://?host=FILES&port=PORT&user=NAME&password=SECRET&dbname=NAME",
        "?connect_timeout=0&target_session_attrs=primary&channel_binding=prefer",
        "?keepalives=1&keepalives_idle=30&gssencmode=disable&client_encoding=UTF8&ssl=true",
    ] {
        fixture.check_against_psql(url, Ok(()));
    }
    for (url, cause) in [
        ("?host=localhost,localhost&port=1,2,3", "3 entries in port"),
        ("?connect_timeout=soon", "connect_timeout"),
        ("?target_session_attrs=standby", "target_session_attrs"),
        ("?sslmode=no-verify", "sslmode must be one of"),
        ("?sslmod=require", "Did you mean `sslmode`?"),
    ] {
        fixture.check_against_psql(url, Err(cause));
    }
}

#[test]
fn parameters_for_other_drivers_pools_do_no_harm() {
    let fixture = Fixture::new();
    for url in [
        "?sslmode=require&supa=base-pooler.x",
        "?schema=public&pgbouncer=true&connection_limit=1&pool_timeout=0&socket_timeout=5",
        "?sslmode=require&sslnegotiation=direct&load_balance_hosts=random",
    ] {
        fixture.check(url, Ok(()));
    }
}

#[test]
fn prismas_schema_is_refused_with_a_hint_that_works() {
    let fixture = Fixture::new();
    let postgres = &fixture.postgres;
    postgres.query(&fixture.fill("CREATE SCHEMA app AUTHORIZATION NAME"));
    fixture.check("?schema=app", Err("options=-csearch_path%3D"));
    fixture.check("?options=-csearch_path%3Dapp", Ok(()));
    let schema = "SELECT schemaname FROM pg_tables WHERE tablename = 'keys'";
    assert_eq!(postgres.query(schema), ["app"]);
}

#[test]
fn connect_timeout_bounds_the_wait_for_a_silent_host() {
    let fixture = Fixture::new();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = silent.local_addr().unwrap();
    let began = Instant::now();
    let url = format!("postgres://LOGIN@{silent}/NAME?connect_timeout=1");
    fixture.check(&url, Err("did not answer in time"));
    let waited = began.elapsed();
    assert!((Duration::from_secs(1)..Duration::from_secs(5)).contains(&waited));
}

#[test]
fn a_named_authority_is_checked_as_psql_checks_it_and_replaces_the_systems() {
    let fixture = Fixture::new().with_env("SSL_CERT_FILE", "FILES/ca.crt");
    let misnamed = "host=db.test&hostaddr=127.0.0.1&sslrootcert=FILES/ca.crt";
    for (mode, if_misnamed) in [
        ("require", Ok(())),
        ("verify-ca", Ok(())),
        ("verify-full", Err("not valid for name")),
    ] {
        let check = |query: &str, expected| {
            fixture.check_against_psql(&format!("?sslmode={mode}&{query}"), expected);
        };
        check("host=localhost&sslrootcert=FILES/ca.crt", Ok(()));
        check("host=localhost&sslrootcert=other.crt", Err("UnknownIssuer"));
        check(misnamed, if_misnamed);
    }
    fixture.check_against_psql(
        "?sslmode=verify-ca&sslrootcert=none.crt",
        Err("cannot read the file in sslrootcert"),
    );
    let fixture = fixture.with_env("PGSSLROOTCERT", "other.crt");
    fixture.check_against_psql("?sslmode=require", Err("UnknownIssuer"));
    let fixture = fixture.with_env("PGSSLROOTCERT", "none.crt");
    fixture.check_against_psql("?sslmode=require", Ok(()));
}

/// `psql` knows this from version 16 on, so it is left out.
#[test]
fn sslrootcert_system_checks_the_name_and_the_systems_authorities() {
    let fixture = Fixture::new();
    fixture.postgres.use_scram();
    let urls = [
        "?sslrootcert=system",
        "?sslmode=verify-full",
        "?sslrootcert=system&channel_binding=require",
    ];
    for url in urls {
        fixture.check(url, Err("UnknownIssuer"));
    }
    let fixture = fixture.with_env("SSL_CERT_FILE", "FILES/ca.crt");
    for url in urls {
        fixture.check(url, Ok(()));
        let misnamed = format!("{url}&host=db.test&hostaddr=127.0.0.1");
        fixture.check(&misnamed, Err("not valid for name"));
    }
}

#[test]
fn a_client_certificate_is_shown_in_every_mode() {
    let fixture = Fixture::new();
    fixture.postgres.require_client_certificate();
    for url in [
        "?sslmode=require",
        "?sslmode=verify-ca&sslrootcert=FILES/ca.crt",
    ] {
        fixture.check_against_psql(url, Err("requires a valid client certificate"));
        let url = format!("{url}&sslcert=FILES/server.crt&sslkey=FILES/server.key");
        fixture.check_against_psql(&url, Ok(()));
    }
}

/// Ends TLS with the certificate `impostor.crt`, and passes everything on to the real server.
fn start_tls_proxy(folder: &Folder) -> SocketAddr {
    let acceptor = CertificateAuthority::acceptor(folder, "impostor", None);
    let connector = CertificateAuthority::connector(&Postgres::ca_file());
    let pass_on = move |mut client: TcpStream| {
        let acceptor = acceptor.clone();
        let connector = connector.clone();
        async move {
            let mut server = TcpStream::connect(Postgres::addr()).await?;
            server.write_u64(client.read_u64().await?).await?;
            client.write_u8(server.read_u8().await?).await?;
            let mut client = acceptor.accept(client).await?;
            let name = "localhost".try_into().unwrap();
            let mut server = connector.connect(name, server).await?;
            copy_bidirectional(&mut client, &mut server).await
        }
    };
    let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let addr = listener.local_addr().unwrap();
    let accept = async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(pass_on(client));
        }
    };
    block_on(async { drop(tokio::spawn(accept)) });
    addr
}

#[test]
fn channel_binding_finds_out_a_proxy_and_accepts_no_weaker_sign_in() {
    let fixture = Fixture::new();
    let bound = "?sslmode=require&channel_binding=require";
    let not_offered = Err("channel_binding=require cannot be met");
    fixture.check_against_psql(bound, not_offered);
    fixture.check_against_psql(&format!("{bound}&user=postgres"), not_offered);

    fixture.postgres.use_scram();
    fixture.check_against_psql(bound, Ok(()));
    fixture.check_against_psql(
        &format!("{bound}&password=SECRET-wrong"),
        Err("password authentication failed"),
    );
    let proxy = start_tls_proxy(&fixture.folder).port();
    fixture.check_against_psql(
        &format!("?sslmode=require&channel_binding=disable&port={proxy}"),
        Ok(()),
    );
    fixture.check_against_psql(
        &format!("{bound}&port={proxy}"),
        Err("channel binding check failed"),
    );
    let fixture = fixture.with_env("PGPASSWORD", "SECRET");
    fixture.check_against_psql(&format!("postgres://NAME@ADDR/NAME{bound}"), Ok(()));
}

#[test]
fn a_server_with_neons_url_decides_stores_usage_and_listens_over_tls() {
    let fixture = Fixture::new();
    let postgres = &fixture.postgres;
    postgres.use_scram();
    let url = fixture.fill("?sslmode=require&channel_binding=require");
    let mut stack = Stack::around(Keyward::start_in(&folder_with_database(&url), ""), &[]);
    let key = stack.key(json!({}));
    stack.get("/x").key(&key).passes();
    wait_until("usage", || stack.keyward.total_requests(&key) == 1);

    let count = |condition: &str| {
        postgres.query(&fixture.fill(&format!(
            "SELECT count(*) FROM pg_stat_activity JOIN pg_stat_ssl USING (pid)
             WHERE usename = 'NAME' AND {condition}"
        )))
    };
    wait_until("the listener", || count("query LIKE 'LISTEN%'") == ["1"]);
    assert_eq!(count("NOT ssl AND state IS NOT NULL"), ["0"]);
    assert!(stack.keyward.stop("TERM").success());
}

#[test]
fn a_url_that_would_check_less_than_it_asks_for_is_refused_by_name() {
    let fixture = Fixture::new();
    for query in [
        "require_auth=scram-sha-256",
        "sslcrl=revoked.pem",
        "requirepeer=postgres",
        "gssencmode=require",
        "ssl_min_protocol_version=TLSv1.3",
        "sslaccept=strict",
        "sslpassword=SECRET",
        "sslrootcert=system&sslmode=require",
        "sslrootcert=other.crt&sslmode=prefer",
        "sslmode=verify-ca",
        "sslcert=other.crt&sslmode=require",
        "sslnegotiation=direct",
        "channel_binding=require&sslmode=disable",
        "channel_binding=require&host=FILES",
    ] {
        let (name, _) = query.split_once('=').unwrap();
        fixture.check(&format!("?{query}"), Err(name));
    }
}

#[test]
fn no_piece_of_a_password_that_was_not_encoded_is_shown() {
    let fixture = Fixture::new();
    for url in [
        "postgres://NAME:SECRET/x@ADDR/NAME",
        "postgres://127.0.0.1:SECRET#x/y@ADDR/NAME",
        "postgres://NAME:1?SECRET@ADDR/NAME",
        "?password=x&SECRET",
        "host=localhost password=SECRET",
    ] {
        fixture.check(url, Err("URL is not valid"));
    }
    fixture.check(
        "postgres://NAME:x@SECRET/x@ADDR/NAME?hostaddr=127.0.0.1&port=PORT",
        Err("percent-encode"),
    );
}

#[test]
fn a_hash_sign_hides_no_parameter() {
    let fixture = Fixture::new();
    fixture.check_against_psql(
        "?application_name=team#1&sslmode=verify-full&sslrootcert=other.crt",
        Err("UnknownIssuer"),
    );
    fixture.check_against_psql(
        "postgres://LOGIN@ADDR/NAME#1?sslmode=require",
        Err("#1\" does not exist"),
    );
    let new_password = fixture.fill("ALTER ROLE NAME PASSWORD 'SECRET#1'");
    fixture.postgres.query(&new_password);
    fixture.check_against_psql("postgres://LOGIN#1@ADDR/NAME", Ok(()));
    fixture.check_against_psql("postgres://NAME@ADDR/NAME?password=SECRET#1", Ok(()));
}

#[test]
fn a_comment_at_the_end_is_ignored_with_a_warning() {
    let fixture = Fixture::new();
    for url in ["postgres://LOGIN@ADDR/NAME#live", "?sslmode=require#live"] {
        let output = folder_with_database(&fixture.fill(url)).run("migrate", 0);
        assert!(output.contains("write `#` as %23"), "{url}: {output}");
    }
}

#[test]
fn a_malformed_line_of_the_password_file_is_not_logged() {
    let fixture = Fixture::new()
        .with_env("PGPASSFILE", "pgpass")
        .with_env("KEYWARD_LOG", "trace,sqlx_postgres=trace");
    let lines = fixture.fill("ADDR:NAME:SECRET\nADDR:NAME:NAME:SECRET\n");
    fixture.folder.write("pgpass", lines);
    let set_mode = |mode| {
        fs::set_permissions(
            fixture.folder.path("pgpass"),
            PermissionsExt::from_mode(mode),
        )
        .unwrap();
    };
    set_mode(0o600);
    fixture.check("postgres://NAME@ADDR/NAME", Ok(()));
    set_mode(0o644);
    fixture.check(
        "postgres://NAME@ADDR/NAME",
        Err("Permissions are not strict"),
    );
}

#[test]
fn a_key_or_a_password_that_the_driver_cannot_read_is_not_quoted() {
    let fixture = Fixture::new();
    fixture.postgres.use_scram();
    let on_one_line = fixture.folder.read("impostor.key").replace('\n', " ");
    fixture.folder.write("line.pem", on_one_line);
    for (query, cause) in [
        ("sslcert=impostor.crt&sslkey=line.pem", "sslkey is not"),
        ("sslcert=line.pem&sslkey=impostor.key", "sslcert is not"),
        ("password=SECRET%07", "SCRAM does not allow"),
    ] {
        fixture.check(&format!("?sslmode=require&{query}"), Err(cause));
    }
}

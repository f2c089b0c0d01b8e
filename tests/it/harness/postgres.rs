//! One PostgreSQL server for the whole run, with a database and an ordinary owner for each test.

use std::fmt::Display;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::{env, fs};

use sqlx::{AssertSqlSafe, Connection, PgConnection, Row};

use super::process::{Process, sbin_command};
use super::{CertificateAuthority, Folder, Port, block_on, eventually};

pub const PASSWORD: &str = "pg-s3cret";

/// A static is never dropped, so a shell stops the server when this process ends and its pipe
/// closes. Autovacuum would keep visiting the hundreds of databases that earlier tests have left.
const SUPERVISOR: &str = r#"
    "$1/initdb" -D data -U postgres -E UTF8 --no-locale --no-sync --auth=trust >log 2>&1 || exit
    printf '%s\n' 'host all postgres 127.0.0.1/32 trust' 'local all all md5' \
        'hostssl all +with_certificate 127.0.0.1/32 md5 clientcert=verify-ca' \
        'host all +with_certificate 127.0.0.1/32 reject' \
        'host all all 127.0.0.1/32 md5' >data/pg_hba.conf
    "$1/postgres" -D data -p "$2" -h 127.0.0.1 -k "$PWD" -N 300 -F -c password_encryption=md5 \
        -c autovacuum=off -c ssl_ca_file="$PWD/ca.crt" \
        -c ssl=on -c ssl_cert_file="$PWD/server.crt" -c ssl_key_file="$PWD/server.key" >>log 2>&1 &
    trap '' INT; read -r _; kill -QUIT $!; wait; rm -rf "$PWD""#;

struct Server {
    port: Port,
    folder: Folder,
    _supervisor: Child,
}

static SERVER: LazyLock<Server> = LazyLock::new(|| {
    let folder = Folder::empty();
    let port = Port::reserve();
    CertificateAuthority::new(&folder, "ca").issue(&folder, "server");
    fs::set_permissions(folder.path("server.key"), PermissionsExt::from_mode(0o600)).unwrap();
    let mut command = Command::new("sh");
    command
        .args(["-c", SUPERVISOR, "sh"])
        .arg(bin_dir())
        .arg(port.addr.port().to_string());
    let supervisor = unprivileged(&mut command, &folder)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn();
    let server = Server {
        port,
        folder,
        _supervisor: supervisor.unwrap(),
    };
    let url = format!("postgres://postgres@{}/postgres", server.port.addr);
    eventually(
        &format!("PostgreSQL; see {:?}", server.folder.path("log")),
        || block_on(PgConnection::connect(&url)).ok(),
    );
    query(&url, "CREATE ROLE with_certificate").unwrap();
    server
});

/// The directory of PostgreSQL's programs.
pub(super) fn bin_dir() -> PathBuf {
    let on_path = env::split_paths(&env::var_os("PATH").unwrap())
        .filter_map(|dir| dir.join("initdb").canonicalize().ok())
        .collect::<Vec<_>>();
    let debian = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .map(|version| version.unwrap().path().join("bin/initdb"));
    let initdb = on_path
        .into_iter()
        .chain(debian)
        .find(|path| path.exists())
        .expect("these tests need PostgreSQL: run scripts/test");
    initdb.parent().unwrap().into()
}

/// Runs the command in the folder. Under root it hands both to `nobody`, because PostgreSQL and
/// PgBouncer refuse to run as root.
pub(super) fn unprivileged<'c>(command: &'c mut Command, folder: &Folder) -> &'c mut Command {
    const NOBODY: u32 = 65_534;
    let dir = folder.path("");
    if matches!(dir.metadata().unwrap().uid(), 0 | NOBODY) {
        let files = fs::read_dir(&dir).unwrap().map(|file| file.unwrap().path());
        for path in files.chain([dir.clone()]) {
            chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(dir)
}

/// Runs statements, and returns the first column of each row as text.
pub fn query(url: &str, sql: &str) -> sqlx::Result<Vec<String>> {
    block_on(async {
        let rows = sqlx::raw_sql(AssertSqlSafe(sql))
            .fetch_all(&mut PgConnection::connect(url).await?)
            .await?;
        Ok(rows
            .iter()
            .map(|row| {
                row.get_unchecked::<Option<String>, _>(0)
                    .unwrap_or_default()
            })
            .collect())
    })
}

/// Whether `psql`, in this folder and with its environment, can connect.
pub fn psql_connects(folder: &Folder, url: &str) -> bool {
    let mut psql = Command::new(bin_dir().join("psql"));
    folder.enter(psql.args(["-X", "--no-password", "-c", "SELECT", url]));
    let output = psql.env("HOME", folder.path("")).output().unwrap();
    output.status.success()
}

/// A database on the shared server. Its owner has the same name.
#[derive(Clone)]
pub struct Postgres {
    pub name: String,
}

impl Postgres {
    pub fn new() -> Self {
        let name = format!("t{}", rand::random::<u64>());
        let root = format!("postgres://postgres@{}/postgres", Self::addr());
        query(
            &root,
            &format!("CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'"),
        )
        .unwrap();
        query(&root, &format!("CREATE DATABASE {name} OWNER {name}")).unwrap();
        Self { name }
    }

    pub fn addr() -> SocketAddr {
        SERVER.port.addr
    }

    pub fn ca_file() -> PathBuf {
        SERVER.folder.path("ca.crt")
    }

    /// Holds the server's Unix socket, and its `server.crt` and `server.key`.
    pub fn server_folder() -> PathBuf {
        SERVER.folder.path("")
    }

    /// The owner signs in with SCRAM from now on, and not with MD5, which is quicker.
    pub fn use_scram(&self) {
        self.query(&format!(
            "SET password_encryption = 'scram-sha-256'; ALTER ROLE {} PASSWORD '{PASSWORD}'",
            self.name
        ));
    }

    /// From now on the owner must also show a certificate from the server's authority.
    pub fn require_client_certificate(&self) {
        self.query(&format!("GRANT with_certificate TO {}", self.name));
    }

    pub fn url(&self) -> String {
        self.url_via(Self::addr())
    }

    pub fn url_via(&self, addr: impl Display) -> String {
        format!(
            "postgres://{0}:{PASSWORD}@{addr}/{0}?sslmode=disable",
            self.name
        )
    }

    pub fn superuser_url(&self) -> String {
        format!("postgres://postgres@{}/{}", Self::addr(), self.name)
    }

    /// As the superuser, who sees every row.
    #[track_caller]
    pub fn query(&self, sql: &str) -> Vec<String> {
        query(&self.superuser_url(), sql).unwrap()
    }

    /// A view is read with its owner's rights, so even the superuser needs a scope.
    #[track_caller]
    pub fn query_view(&self, sql: &str) -> Vec<String> {
        self.query(&format!("SET keyward.scope = 'all'; {sql}"))
    }

    /// PgBouncer in transaction mode, with so few server connections that clients must share them.
    pub fn pooler(&self) -> (Process, Port, Folder) {
        let folder = Folder::empty();
        let port = Port::reserve();
        let name = &self.name;
        folder.write("users", format!("\"{name}\" \"{PASSWORD}\"\n"));
        let server_port = Self::addr().port();
        let listen_port = port.addr.port();
        let settings = format!(
            "[databases]\n\
             * = host=127.0.0.1 port={server_port}\n\
             [pgbouncer]\n\
             listen_addr = 127.0.0.1\n\
             listen_port = {listen_port}\n\
             unix_socket_dir =\n\
             auth_type = md5\n\
             auth_file = users\n\
             pool_mode = transaction\n\
             default_pool_size = 4\n\
             server_round_robin = 1\n"
        );
        folder.write("pgbouncer.ini", settings);
        let mut process = Process::spawn(
            "pgbouncer",
            unprivileged(sbin_command("pgbouncer").arg("pgbouncer.ini"), &folder),
        );
        process.wait_for("PgBouncer to listen", |_| {
            TcpStream::connect(port.addr).ok()
        });
        (process, port, folder)
    }
}

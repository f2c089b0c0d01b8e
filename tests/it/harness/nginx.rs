//! A real nginx in front of Envoy.

use std::net::{SocketAddr, TcpStream};

use super::process::{Process, sbin_command};
use super::{Client, Folder, Port};

/// One process and no workers, so that nothing outlives it. `user` keeps root from handing the
/// folder to `nobody`.
const CONFIG: &str = "
    daemon off; master_process off; USER pid nginx.pid; error_log stderr;
    events {}
    http {
        access_log off;
        client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi;
        uwsgi_temp_path uwsgi; scgi_temp_path scgi;
        proxy_cache_path cache keys_zone=all:1m;
        server {
            listen LISTEN;
            location / {
                proxy_pass http://ORIGIN;
                SETTINGS
            }
        }
    }";

pub struct Nginx {
    _process: Process,
    _port: Port,
    _folder: Folder,
    pub client: Client,
}

impl Nginx {
    /// Its answers say `HIT` or `MISS` in `x-cache`.
    pub fn caching(origin: SocketAddr, settings: &str) -> Self {
        let caching = "proxy_http_version 1.1; proxy_cache all; \
            add_header x-cache $upstream_cache_status always;";
        Self::start(origin, &format!("{caching} {settings}"))
    }

    pub fn start(origin: SocketAddr, settings: &str) -> Self {
        let folder = Folder::empty();
        let port = Port::reserve();
        let user = if folder.is_owned_by_root() {
            "user root;"
        } else {
            ""
        };
        let config = CONFIG
            .replace("USER", user)
            .replace("SETTINGS", settings)
            .replace("LISTEN", &port.addr.to_string())
            .replace("ORIGIN", &origin.to_string());
        folder.write("nginx.conf", config);
        let mut command = sbin_command("nginx");
        command
            .arg("-p")
            .arg(folder.path(""))
            .args(["-e", "stderr", "-c", "nginx.conf"]);
        let mut process = Process::spawn("nginx", &mut command);
        process.wait_for("nginx to listen", |_| TcpStream::connect(port.addr).ok());
        Self {
            _process: process,
            client: Client::new(port.addr),
            _port: port,
            _folder: folder,
        }
    }
}

//! `keyward init`.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::Failure;
use crate::config::ListenAddr;

const ENVOY: &str = include_str!("../../../envoy/envoy.yaml");
const KEYWARD: &str = include_str!("keyward.yaml");
/// What an HTTP/2 upstream adds to the Envoy config, each with the text that it goes in front of.
const HTTP2_PARTS: [(&str, &str); 3] = [
    (
        include_str!("grpc_web_route.yaml"),
        "              - match: {prefix: /}\n",
    ),
    (
        include_str!("grpc_web_filters.yaml"),
        "          # Who is calling, and may they?",
    ),
    (
        include_str!("http2_upstream.yaml"),
        "    load_assignment:\n      cluster_name: upstream\n",
    ),
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Protocol {
    Http1,
    Http2,
}

#[derive(Args)]
pub struct InitCommand {
    /// The folder to write to
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Where Envoy listens for clients
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = bindable)]
    listen: ListenAddr,
    /// The service that Envoy protects
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000")]
    upstream: ListenAddr,
    /// What that service speaks. http2 carries gRPC, and translates gRPC-Web
    #[arg(long, value_name = "PROTOCOL", default_value = "http1")]
    upstream_protocol: Protocol,
    /// Where Envoy finds Keyward
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9191")]
    grpc_addr: ListenAddr,
    /// Give Envoy an admin listener here. It has no authentication, so keep it on loopback
    #[arg(long, value_name = "ADDR", value_parser = bindable)]
    envoy_admin: Option<ListenAddr>,
}

/// Envoy listens on addresses only, not on names.
fn bindable(text: &str) -> Result<ListenAddr, String> {
    let text = text
        .strip_prefix("localhost:")
        .map_or_else(|| text.to_owned(), |port| format!("127.0.0.1:{port}"));
    text.parse::<std::net::SocketAddr>()
        .map_err(|_| "Expected an IP address and a port, such as 0.0.0.0:8080.")?;
    text.parse()
}

fn socket_address(addr: &ListenAddr) -> String {
    let (host, port) = addr.rsplit_once(':').unwrap_or_default();
    let host = if host.parse::<std::net::Ipv4Addr>().is_ok() {
        host.into()
    } else {
        format!("\"{}\"", host.trim_matches(['[', ']']))
    };
    format!("socket_address: {{address: {host}, port_value: {port}}}")
}

impl InitCommand {
    pub fn run(self) -> Result<(), Failure> {
        let keyward = KEYWARD.replace("//127.0.0.1:8080", &format!("//{}", self.listen));
        let keyward = keyward.replace("\"127.0.0.1:9191", &format!("\"{}", self.grpc_addr));
        let files = [
            (self.dir.join("keyward.yaml"), keyward),
            (self.dir.join("envoy.yaml"), self.envoy()),
        ];
        if let Some((taken, _)) = files
            .iter()
            .find(|(path, _)| path.symlink_metadata().is_ok())
        {
            return Err(
                format!("{} exists already, so nothing was written", taken.display()).into(),
            );
        }
        for (path, text) in &files {
            let written = fs::create_dir_all(&self.dir)
                .and_then(|()| File::create_new(path)?.write_all(text.as_bytes()));
            written.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        }
        let [keyward, envoy] = files.each_ref().map(|(path, _)| path.display());
        println!(
            "Wrote {keyward} and {envoy}. Start both:\n\n  keyward serve --config {keyward}\n  envoy -c {envoy}"
        );
        Ok(())
    }

    fn envoy(&self) -> String {
        let marks = [
            ("# listen", &self.listen),
            ("# upstream", &self.upstream),
            ("# grpc-addr", &self.grpc_addr),
        ];
        let non_empty = |line: &str| match line
            .split_once("socket_address:")
            .zip(marks.iter().find(|(mark, _)| line.ends_with(mark)))
        {
            Some(((indent, _), (mark, addr))) => {
                format!("{indent}{} {mark}\n", socket_address(addr))
            }
            None => format!("{line}\n"),
        };
        let admin = self
            .envoy_admin
            .iter()
            .map(|addr| format!("\nadmin:\n  address:\n    {}\n", socket_address(addr)));
        let mut config: String = ENVOY.lines().map(non_empty).chain(admin).collect();
        if self.upstream_protocol == Protocol::Http2 {
            for (part, next) in HTTP2_PARTS {
                config = config.replacen(next, &format!("{part}{next}"), 1);
            }
        }
        config
    }
}

//! `keyward init`: fills in the templates of a Keyward config and an Envoy config.

mod wiring;

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use clap::Args;

use self::wiring::{Protocol, Wiring, envoy_template};
use super::error::CliError;
use super::openapi::{GeneratedConfig, OpenApiOptions};
use super::yaml;
use crate::config::ListenAddr;

const KEYWARD_TEMPLATE: &str = include_str!("keyward.yaml");

#[derive(Args)]
pub struct InitCommand {
    /// The folder to write to
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Where Envoy listens for clients
    #[arg(
        long,
        value_name = "ADDR",
        default_value = "127.0.0.1:8080",
        value_parser = parse_bind_address
    )]
    listen: ListenAddr,
    /// The service that Envoy protects
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000")]
    upstream: ListenAddr,
    /// What that service speaks. http2 carries gRPC, and translates gRPC-Web
    #[arg(long, value_name = "PROTOCOL", default_value = "http1")]
    upstream_protocol: Protocol,
    /// How Envoy reaches Keyward. Each costs less than the one before
    #[arg(long, value_name = "WIRING", default_value = "service")]
    wiring: Wiring,
    /// Where Envoy finds Keyward
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9191")]
    grpc_addr: ListenAddr,
    /// Give Envoy an admin listener here. It has no authentication, so keep it on loopback
    #[arg(long, value_name = "ADDR", value_parser = parse_bind_address)]
    envoy_admin: Option<ListenAddr>,
    /// Take the routes, and where keys are sent, from this OpenAPI 3 document
    #[arg(long, value_name = "FILE")]
    openapi: Option<PathBuf>,
    #[command(flatten)]
    openapi_options: OpenApiOptions,
}

/// Envoy listens on addresses only, not on names.
fn parse_bind_address(text: &str) -> Result<ListenAddr, String> {
    let text = match text.strip_prefix("localhost:") {
        Some(port) => format!("127.0.0.1:{port}"),
        None => text.to_owned(),
    };
    if text.parse::<SocketAddr>().is_err() {
        return Err("Expected an IP address and a port, such as 0.0.0.0:8080.".into());
    }
    text.parse()
}

fn render_socket_address(addr: &ListenAddr) -> String {
    let (host, port) = addr.rsplit_once(':').unwrap_or_default();
    let host = if host.parse::<Ipv4Addr>().is_ok() {
        host.into()
    } else {
        format!("\"{}\"", host.trim_matches(['[', ']']))
    };
    format!("socket_address: {{address: {host}, port_value: {port}}}")
}

/// Replaces the template's key header and its routes.
fn with_generated_routes(template: &str, generated: &GeneratedConfig) -> String {
    let mut config = String::new();
    let mut is_in_routes = false;
    for line in template.lines() {
        is_in_routes = line == "routes:" || (is_in_routes && line.starts_with(' '));
        if line.starts_with("# The first match wins") {
            if !generated.definitions.is_empty() {
                config += &yaml::render_document(&generated.definitions, 1);
                config += "\n";
            }
            config += &format!("{line}\n{}", generated.render_routes());
        } else if line.starts_with("  headers:") {
            for (name, value) in &generated.auth {
                config += &format!("  {name}: {}\n", yaml::render_inline(value));
            }
        } else if !is_in_routes {
            config += &format!("{line}\n");
        }
    }
    config
}

impl InitCommand {
    pub fn run(self) -> Result<(), CliError> {
        let keyward_file = self.dir.join("keyward.yaml");
        let envoy_file = self.dir.join("envoy.yaml");
        for file in [&keyward_file, &envoy_file] {
            // Unlike `exists`, this also sees a dangling link.
            if file.symlink_metadata().is_ok() {
                return Err(CliError::FileExists(file.clone()));
            }
        }
        self.write_new(&keyward_file, &self.render_keyward_config()?)?;
        self.write_new(&envoy_file, &self.render_envoy_config())?;

        let keyward = keyward_file.display();
        let envoy = envoy_file.display();
        println!(
            "Wrote {keyward} and {envoy}. {}",
            match self.wiring {
                Wiring::Service | Wiring::Inline => format!(
                    "Start both:\n\n  \
                 keyward serve --config {keyward}\n  \
                 envoy -c {envoy}"
                ),
                Wiring::Module => format!(
                    "Start Envoy, with the folder that has libkeyward_envoy.so:\n\n  \
                 KEYWARD_CONFIG={keyward} ENVOY_DYNAMIC_MODULES_SEARCH_PATH=FOLDER envoy -c {envoy}"
                ),
            }
        );
        Ok(())
    }

    fn write_new(&self, file: &Path, text: &str) -> Result<(), CliError> {
        fs::create_dir_all(&self.dir)
            .and_then(|()| File::create_new(file)?.write_all(text.as_bytes()))
            .map_err(|source| CliError::WriteFile {
                file: file.into(),
                source,
            })
    }

    fn render_keyward_config(&self) -> Result<String, CliError> {
        let config = KEYWARD_TEMPLATE
            .replace("//127.0.0.1:8080", &format!("//{}", self.listen))
            .replace("\"127.0.0.1:9191", &format!("\"{}", self.grpc_addr));
        let Some(file) = &self.openapi else {
            return Ok(config);
        };
        let generated = GeneratedConfig::read(file, &self.openapi_options)?;
        Ok(with_generated_routes(&config, &generated))
    }

    fn render_envoy_config(&self) -> String {
        let mut config: String = envoy_template(self.wiring, self.upstream_protocol)
            .lines()
            .map(|line| self.render_envoy_line(line))
            .collect();
        if let Some(addr) = &self.envoy_admin {
            config += &format!(
                "\nadmin:\n  address:\n    {}\n",
                render_socket_address(addr)
            );
        }
        config
    }

    /// In the template, a `socket_address` line ends with a comment that names the flag to fill it.
    fn render_envoy_line(&self, line: &str) -> String {
        let markers = [
            ("# listen", &self.listen),
            ("# upstream", &self.upstream),
            ("# grpc-addr", &self.grpc_addr),
        ];
        if let Some((indent, _)) = line.split_once("socket_address:")
            && let Some((marker, addr)) = markers.iter().find(|(marker, _)| line.ends_with(marker))
        {
            return format!("{indent}{} {marker}\n", render_socket_address(addr));
        }
        format!("{line}\n")
    }
}

//! Panics, which no real Envoy can be made to cause. `tests/it/module/` has all the rest.

use std::net::SocketAddr;
use std::task::Waker;

use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::instance::Instance;
use super::{Event, FilterConfig, GuardedFilter, HeaderMap, Progress, Step, Stream};
use crate::config::Config;
use crate::policy::request::ProxyFeatures;
use crate::server::{Host, Server, WatchedConfig};

/// A request to a public route, with a header that must be removed.
struct FaultyStream {
    /// The call that panics.
    fault: &'static str,
    content_type: &'static str,
}

impl FaultyStream {
    fn call(&self, name: &str) {
        assert_ne!(self.fault, name, "a fault, on purpose");
    }
}

impl Stream for FaultyStream {
    fn headers(&self, _: HeaderMap) -> Vec<(&[u8], &[u8])> {
        self.call("headers");
        let headers = [
            (":method", "POST"),
            (":path", "/"),
            ("content-type", self.content_type),
            ("x-keyward-org", "forged"),
        ];
        Vec::from(headers.map(|(name, value)| (name.as_bytes(), value.as_bytes())))
    }

    fn set_header(&mut self, _: HeaderMap, _: &str, _: Option<&str>) {
        self.call("set_header");
    }

    fn add_header(&mut self, _: HeaderMap, _: &str, _: &str) {
        self.call("add_header");
    }

    fn received_body(&self) -> Vec<&[u8]> {
        self.call("received_body");
        Vec::new()
    }

    fn buffer_limit(&self) -> Option<usize> {
        None
    }

    fn socket_peer(&self) -> Option<SocketAddr> {
        None
    }

    fn source(&self) -> Option<SocketAddr> {
        None
    }

    fn metadata(&self, _: &str, _: &str) -> Option<&[u8]> {
        None
    }

    fn set_metadata(&mut self, _: &str, _: &str, _: &str) {}

    fn progress(&self) -> Progress<'_> {
        unreachable!("a public route has no usage")
    }

    fn waker(&self) -> Waker {
        Waker::noop().clone()
    }
}

/// What the filter answers to each event of a request with a body, in one word.
fn steps(fault: &'static str, content_type: &'static str) -> Vec<String> {
    let folder = TempDir::new().unwrap();
    let yaml = format!(
        "{{data_dir: {}, services: authz, grpc_addr: '127.0.0.1:0', ops_addr: '127.0.0.1:0', \
         routes: [{{path: /, access: public}}]}}",
        folder.path().display()
    );
    let config = Config::from_yaml(&yaml).unwrap();
    let file = WatchedConfig::new(folder.path().join("keyward.yaml"));
    let runtime = Runtime::new().unwrap();
    let server = runtime.block_on(Server::start(config, file, Host::Keyward));
    let server = server.unwrap();
    let gateway = server.gateway().unwrap().clone();
    let config = FilterConfig {
        instance: Some(Instance::start(gateway, runtime.handle())),
        proxy: ProxyFeatures::default(),
    };

    let filter = GuardedFilter::new(&config).unwrap();
    let mut stream = FaultyStream {
        fault,
        content_type,
    };
    let events = [
        Event::RequestHeaders { is_last: false },
        Event::RequestBody { is_last: true },
        Event::Wake,
        Event::ResponseHeaders,
    ];
    let describe = |event| match filter.handle(event, &mut stream) {
        Step::Continue => "continue".to_owned(),
        Step::ReadBody => "read".to_owned(),
        Step::Hold => "hold".to_owned(),
        Step::Reset => "reset".to_owned(),
        Step::Reply(reply) => match reply.headers.iter().find(|(name, _)| name == "grpc-status") {
            Some((_, status)) => format!("grpc-{status}"),
            None => reply.status.to_string(),
        },
    };
    let steps = events.into_iter().map(describe).collect();
    runtime.block_on(server.run_until(async {}));
    steps
}

#[test]
fn without_a_fault_the_request_passes() {
    assert_eq!(
        steps("", "a/b"),
        ["continue", "continue", "hold", "continue"]
    );
    assert_eq!(steps("", "")[..3], ["read", "continue", "hold"]);
}

#[test]
fn a_panic_before_the_request_has_passed_refuses_it_for_good() {
    assert_eq!(steps("set_header", "a/b")[..3], ["503", "hold", "hold"]);
    assert_eq!(steps("received_body", "")[..3], ["read", "503", "hold"]);
    assert_eq!(steps("set_header", "application/grpc")[0], "grpc-14");
}

#[test]
fn a_panic_in_the_refusal_too_resets_the_request() {
    assert_eq!(steps("headers", "a/b")[..3], ["reset", "hold", "hold"]);
}

#[test]
fn a_panic_in_editing_the_response_resets_it() {
    assert_eq!(steps("add_header", "a/b")[3], "reset");
}

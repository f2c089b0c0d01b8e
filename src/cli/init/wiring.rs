//! Turns the shipped Envoy config into the one for a wiring and an upstream's protocol.

use clap::ValueEnum;

const SHIPPED: &str = include_str!("../../../envoy/envoy.yaml");

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Wiring {
    /// A gRPC call for the key, and another for the quota
    Service,
    /// One gRPC call for both
    Inline,
    /// No call: Keyward runs in Envoy's process
    Module,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Protocol {
    Http1,
    Http2,
}

/// Replaces the lines from the first that has `from`, up to the next that has `until`.
struct Edit {
    from: &'static str,
    until: &'static str,
    with: &'static str,
}

impl Edit {
    const fn replace(from: &'static str, until: &'static str, with: &'static str) -> Self {
        Self { from, until, with }
    }

    const fn remove(from: &'static str, until: &'static str) -> Self {
        Self::replace(from, until, "")
    }

    const fn insert(before: &'static str, yaml: &'static str) -> Self {
        Self::replace(before, before, yaml)
    }

    /// `None` if the config lacks either line.
    fn apply(&self, config: &str) -> Option<String> {
        let line_start = |at: usize| config[..at].rfind('\n').map_or(0, |end| end + 1);
        let from = config.find(self.from)?;
        let end = match self.until {
            END_OF_FILE => config.len(),
            until => line_start(from + config[from..].find(until)?),
        };
        Some([&config[..line_start(from)], self.with, &config[end..]].concat())
    }
}

const END_OF_FILE: &str = "";
const FORM_ROUTE: &str = "# A form can name another method";
const FIRST_ROUTES_ACTION: &str = "route: &to_upstream";
const LAST_ROUTE: &str = "- match: {prefix: /}";
const CHECK_FILTER: &str = "# Who is calling";
const SHAPING_FILTER: &str = "# Reads a route's meter from the response";
const GRPC_WEB_ROUTE: &str = include_str!("grpc_web_route.yaml");

const INLINE: &[Edit] = &[
    Edit::remove(
        "# The two rate limit filters are in place",
        "# The ext_proc filter is in place",
    ),
    Edit::remove("# Is there quota left?", SHAPING_FILTER),
];

const MODULE: &[Edit] = &[
    Edit::replace(
        "# Envoy in front of",
        "node:",
        include_str!("module_intro.yaml"),
    ),
    Edit::insert(
        "# Also what a stream buffers",
        include_str!("module_close.yaml"),
    ),
    Edit::remove("typed_per_filter_config:", "routes:"),
    Edit::replace(
        CHECK_FILTER,
        SHAPING_FILTER,
        include_str!("module_filter.yaml"),
    ),
    // A composite filter's own matcher costs a third as much, and Envoy 1.36 lacks it.
    Edit::replace(
        "matching.v3.ExtensionWithMatcher",
        "matcher_list:",
        include_str!("module_composite.yaml"),
    ),
    Edit::remove("# Envoy reports a request after", "# Either address may be"),
    Edit::replace(
        "# The same replicas as below",
        "- name: keyward_shaping",
        "  # The module's own gRPC port. Only responses that are shaped or metered go there.\n",
    ),
    Edit::remove("health_checks:", "typed_extension_protocol_options:"),
    Edit::remove("- name: keyward\n    type:", END_OF_FILE),
];

const HTTP2: &[Edit] = &[
    Edit::insert(CHECK_FILTER, include_str!("grpc_web_filters.yaml")),
    Edit::insert(
        "load_assignment:\n      cluster_name: upstream",
        include_str!("http2_upstream.yaml"),
    ),
];

/// The module reads a form by itself, and so needs no route for those.
fn route_edits(wiring: Wiring, protocol: Protocol) -> &'static [Edit] {
    const ONE_ROUTE: &[Edit] = &[
        Edit::replace(LAST_ROUTE, "http_filters:", "\n"),
        Edit::replace(
            FORM_ROUTE,
            FIRST_ROUTES_ACTION,
            "              - match: {prefix: /}\n",
        ),
    ];
    const GRPC_WEB_FOR_FORMS: &[Edit] = &[Edit::replace(
        FORM_ROUTE,
        FIRST_ROUTES_ACTION,
        GRPC_WEB_ROUTE,
    )];
    const GRPC_WEB_TOO: &[Edit] = &[
        Edit::insert(LAST_ROUTE, GRPC_WEB_ROUTE),
        Edit::insert(LAST_ROUTE, "                route: *to_upstream\n"),
    ];
    match (wiring, protocol) {
        (Wiring::Module, Protocol::Http1) => ONE_ROUTE,
        (Wiring::Module, Protocol::Http2) => GRPC_WEB_FOR_FORMS,
        (_, Protocol::Http1) => &[],
        (_, Protocol::Http2) => GRPC_WEB_TOO,
    }
}

fn edits(wiring: Wiring, protocol: Protocol) -> impl Iterator<Item = &'static Edit> {
    let of_wiring = match wiring {
        Wiring::Service => &[],
        Wiring::Inline => INLINE,
        Wiring::Module => MODULE,
    };
    let of_protocol = match protocol {
        Protocol::Http1 => &[],
        Protocol::Http2 => HTTP2,
    };
    [of_wiring, of_protocol, route_edits(wiring, protocol)]
        .into_iter()
        .flatten()
}

/// Its addresses are still the shipped ones.
pub fn envoy_template(wiring: Wiring, protocol: Protocol) -> String {
    edits(wiring, protocol).fold(SHIPPED.to_owned(), |config, edit| {
        edit.apply(&config).unwrap_or(config)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_edit_finds_its_lines() {
        for wiring in Wiring::value_variants() {
            for protocol in Protocol::value_variants() {
                edits(*wiring, *protocol).fold(SHIPPED.to_owned(), |config, edit| {
                    edit.apply(&config).expect(edit.from)
                });
            }
        }
    }
}

//! Finds the client's address behind trusted proxies, and checks it against a key's `allowed_ips`.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;

use super::intern::Interner;
use super::request::Request;
use crate::model::address::{AddressEntry, parse_cidr};

/// `None` allows every request, and an empty list allows none.
#[derive(Debug, Default)]
pub struct AddressList(Option<Arc<[IpNet]>>);

impl AddressList {
    /// An entry that does not parse is left out, which narrows the list and never opens it.
    pub fn new(entries: &[AddressEntry]) -> Self {
        static LISTS: Interner<[IpNet]> = Interner::new();
        if entries.is_empty() {
            return Self(None);
        }
        let blocks = entries.iter().filter_map(|entry| parse_cidr(entry));
        Self(Some(LISTS.intern(blocks.collect())))
    }

    /// A client whose address is unknown passes only if there is no list.
    pub fn allows(&self, client: Option<IpAddr>) -> bool {
        let Some(blocks) = &self.0 else { return true };
        let Some(client) = client else { return false };
        blocks.iter().any(|block| block.contains(&client))
    }

    /// Whether every address that `other` allows is allowed here too.
    pub fn includes(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (None, _) => true,
            (Some(_), None) => false,
            (Some(ours), Some(theirs)) => {
                let ours = IpNet::aggregate(&ours.to_vec());
                theirs
                    .iter()
                    .all(|block| ours.iter().any(|wider| wider.contains(block)))
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct TrustedProxies {
    blocks: Vec<IpNet>,
    /// This host's own addresses. For a peer on loopback, Envoy appends one of these to
    /// `X-Forwarded-For` in place of the peer.
    local_addresses: Vec<IpAddr>,
}

impl TrustedProxies {
    pub fn new(entries: &[AddressEntry], local_addresses: Vec<IpAddr>) -> Self {
        Self {
            blocks: entries
                .iter()
                .filter_map(|entry| parse_cidr(entry))
                .collect(),
            local_addresses,
        }
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.blocks.iter().any(|block| block.contains(&address))
    }

    /// Finds the client's address: starts at the peer, and steps left through `X-Forwarded-For`
    /// while the address is trusted. Entries left of the first untrusted one are never read, since
    /// the client can write them.
    ///
    /// `None` if there is no peer, or if a trusted proxy wrote something that is no address.
    pub fn client_address(&self, request: &Request<'_>) -> Option<IpAddr> {
        let mut client = request.peer?.to_canonical();
        if !self.trusts(client) {
            return Some(client);
        }
        let forwarded = request.headers.get("x-forwarded-for").unwrap_or_default();
        for hop in self.hops_before(client, &forwarded, request) {
            client = hop?;
            if !self.trusts(client) {
                break;
            }
        }
        Some(client)
    }

    /// Whether the peer looks like a proxy that the operator forgot to list: it is private and
    /// untrusted, and forwards for another address.
    pub fn is_unlisted_proxy(&self, request: &Request<'_>) -> bool {
        let Some(peer) = request.peer.map(|peer| peer.to_canonical()) else {
            return false;
        };
        if !is_private(peer) || self.trusts(peer) {
            return false;
        }
        let Some(forwarded) = request.headers.get("x-forwarded-for") else {
            return false;
        };
        self.hops_before(peer, &forwarded, request)
            .any(|hop| hop != Some(peer))
    }

    /// The forwarded addresses from right to left, without the one that Envoy appended for a peer
    /// on loopback. An entry that is no address is `None`.
    fn hops_before(
        &self,
        peer: IpAddr,
        forwarded: &[u8],
        request: &Request<'_>,
    ) -> impl Iterator<Item = Option<IpAddr>> {
        let entries = forwarded
            .rsplit(|byte| *byte == b',')
            .map(<[u8]>::trim_ascii);
        let mut hops = entries
            .filter(|entry| !entry.is_empty())
            .map(parse_hop)
            .peekable();
        if peer.is_loopback() {
            hops.next_if(|last| {
                request.proxy.appends_forwarded_for
                    || last.is_some_and(|last| self.local_addresses.contains(&last))
            });
        }
        hops
    }
}

fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_private() || v4.is_loopback(),
        IpAddr::V6(v6) => v6.is_unique_local() || v6.is_loopback(),
    }
}

/// Some load balancers write a port too.
fn parse_hop(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?;
    let address = text
        .parse()
        .or_else(|_| text.parse::<SocketAddr>().map(|socket| socket.ip()));
    address.ok().map(|address| address.to_canonical())
}

/// The address itself, or its /64 for IPv6, where one host has many.
pub fn network_of(client: Option<IpAddr>) -> Option<IpAddr> {
    match client? {
        IpAddr::V6(v6) => Some(Ipv6Addr::from_bits((v6.to_bits() >> 64) << 64).into()),
        v4 => Some(v4),
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use proptest::prelude::*;

    use super::*;
    use crate::policy::request::ProxyFeatures;
    use crate::policy::seeded_proptest_config;

    fn entries(texts: &[&str]) -> Vec<AddressEntry> {
        texts.iter().map(|text| text.parse().unwrap()).collect()
    }

    fn list(texts: &[&str]) -> AddressList {
        AddressList::new(&entries(texts))
    }

    fn client_address(peer: &str, forwarded: &str, appends_forwarded_for: bool) -> Option<String> {
        let proxies = TrustedProxies::new(
            &entries(&["10.0.0.0/8", "127.0.0.1"]),
            vec!["192.0.2.99".parse().unwrap()],
        );
        let request = Request {
            peer: peer.parse().ok(),
            headers: [(&b"x-forwarded-for"[..], forwarded.as_bytes())]
                .into_iter()
                .collect(),
            proxy: ProxyFeatures {
                appends_forwarded_for,
                ..ProxyFeatures::default()
            },
            ..Request::default()
        };
        proxies
            .client_address(&request)
            .map(|address| address.to_string())
    }

    #[test]
    fn the_client_is_the_first_untrusted_hop() {
        for (peer, forwarded, appends, expected) in [
            ("198.51.100.1", "203.0.113.7", false, Some("198.51.100.1")),
            (
                "::ffff:10.0.0.1",
                "1.1.1.1, ::ffff:203.0.113.7, 10.0.0.2",
                false,
                Some("203.0.113.7"),
            ),
            ("10.0.0.1", "[2001:db8::1]:4000", false, Some("2001:db8::1")),
            ("10.0.0.1", "203.0.113.7, unknown", false, None),
            ("10.0.0.1", "", false, Some("10.0.0.1")),
            (
                "127.0.0.1",
                "203.0.113.7, 192.0.2.99",
                false,
                Some("203.0.113.7"),
            ),
            (
                "127.0.0.1",
                "203.0.113.7, 192.0.2.50",
                true,
                Some("203.0.113.7"),
            ),
            (
                "127.0.0.1",
                "203.0.113.7, 192.0.2.50",
                false,
                Some("192.0.2.50"),
            ),
            ("127.0.0.1", "192.0.2.99", true, Some("127.0.0.1")),
        ] {
            assert_eq!(
                client_address(peer, forwarded, appends).as_deref(),
                expected,
                "{peer} {forwarded}"
            );
        }
    }

    #[test]
    fn a_list_includes_only_narrower_lists() {
        assert!(list(&["10.0.0.0/25", "10.0.0.128/25"]).includes(&list(&["10.0.0.0/24"])));
        assert!(!list(&["10.0.0.0/24"]).includes(&list(&["10.0.0.0/23"])));
        assert!(!list(&["10.0.0.0/24"]).includes(&list(&[])));
        assert!(list(&[]).includes(&list(&["::1"])));
    }

    #[test]
    fn an_unknown_client_passes_only_without_a_list() {
        assert!(!list(&["::1"]).allows(None));
        assert!(list(&[]).allows(None));
    }

    proptest! {
        #![proptest_config(seeded_proptest_config(2_000))]

        #[test]
        fn a_block_holds_the_addresses_that_share_its_prefix(
            base: u32,
            length in 0_u32..=32,
            bit in 0_u32..32,
            mapped: bool,
        ) {
            let start = Ipv4Addr::from(base);
            let probe = Ipv4Addr::from(base ^ (1 << bit));
            let entry = if mapped {
                format!("::ffff:{start}/{}", length + 96)
            } else {
                format!("{start}/{length}")
            };
            prop_assert_eq!(list(&[&entry]).allows(Some(probe.into())), bit < 32 - length);
        }

        #[test]
        fn nothing_left_of_the_client_is_believed(forged in "[ -~]{0,40}", proxies in 0_usize..3) {
            let forwarded = format!("{forged}, 203.0.113.7{}", ", 10.0.0.2".repeat(proxies));
            prop_assert_eq!(client_address("10.0.0.1", &forwarded, false), Some("203.0.113.7".into()));
        }
    }
}

//! Parses IP addresses and CIDR blocks, as in a key's `allowed_ips`.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use serde_json::Value;
use utoipa::openapi::Schema;

use super::form::{Field, Issues, text_schema, text_type};

text_type! {
    /// An IPv4 or IPv6 address, or a CIDR block.
    AddressEntry, None, check_address_entry
}

fn check_address_entry(text: &str) -> Result<&str, String> {
    let text = text.trim();
    if parse_cidr(text).is_some() {
        return Ok(text);
    }
    Err("Expected an IP address or a CIDR block, such as 203.0.113.7 or 2001:db8::/32.".into())
}

/// The block that an entry names. An IPv4-mapped block becomes the IPv4 block, as client addresses
/// do.
pub fn parse_cidr(entry: &str) -> Option<IpNet> {
    // The standard library's parser refuses `010.0.0.1`, which other programs read as octal.
    let block = match entry.split_once('/') {
        Some((address, length)) => IpNet::new(address.parse().ok()?, length.parse().ok()?).ok()?,
        None => IpNet::from(entry.parse::<IpAddr>().ok()?),
    };
    if let IpNet::V6(v6) = block
        && let Some(v4) = v6.addr().to_ipv4_mapped()
        && v6.prefix_len() >= 96
    {
        return Ipv4Net::new(v4, v6.prefix_len() - 96).ok().map(IpNet::V4);
    }
    Some(block)
}

impl Field for IpAddr {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let address = value
            .as_str()
            .and_then(|text| text.trim().parse::<Self>().ok());
        issues
            .check(address.ok_or("Expected an IPv4 or IPv6 address."))
            .map(|address| address.to_canonical())
    }

    fn schema() -> Schema {
        text_schema().into()
    }
}

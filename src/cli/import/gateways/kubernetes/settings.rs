//! Tells a program's settings, which are often kept in a Secret, from its clients' keys.

use std::net::IpAddr;

/// Letters of one case that run longer than this may well be random.
const MAX_WORD_BYTES: usize = 15;

/// Such as `SMTP_HOST`.
pub fn is_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_uppercase())
        && name
            .chars()
            .all(|c| matches!(c, 'A'..='Z' | '0'..='9' | '_'))
}

/// A word, a port, a host, a mail address or a URL: something that others know or can guess.
pub fn is_setting(value: &str) -> bool {
    let value = value.trim();
    let address = value.rsplit('@').next().unwrap_or(value);
    let host = match address.rsplit_once(':') {
        Some((host, port)) if is_port(port) => host,
        _ => address,
    };
    let is_domain = host.contains('.') && is_domain_name(host);
    is_word(host)
        || is_port(value)
        || is_domain
        || host.parse::<IpAddr>().is_ok()
        || value.contains("://")
}

fn is_word(text: &str) -> bool {
    let rest = text.strip_prefix(|c: char| c.is_ascii_alphabetic());
    text.len() <= MAX_WORD_BYTES
        && rest.is_some_and(|rest| {
            rest.chars().all(|c| c.is_ascii_lowercase())
                || rest.chars().all(|c| c.is_ascii_uppercase())
        })
}

fn is_port(text: &str) -> bool {
    text.parse::<u16>().is_ok()
}

fn is_domain_name(text: &str) -> bool {
    text.chars()
        .all(|c| matches!(c, 'a'..='z' | '0'..='9' | '-' | '.'))
        && text.rsplit('.').next().is_some_and(is_word)
}

#[cfg(test)]
mod tests {
    use super::is_setting;

    #[test]
    fn what_others_can_guess_is_a_setting() {
        for value in [
            "production",
            "True",
            "5432",
            "smtp.example.com",
            "redis:6379",
            "10.0.0.1",
            "ops@example.com",
            "https://example.com/a",
        ] {
            assert!(is_setting(value), "{value}");
        }
    }

    #[test]
    fn a_random_key_is_no_setting() {
        for value in [
            "9f2c1e7ab04d4c55",
            "qWkzRtpLmxAv",
            "qwkzrtplmxavhdne",
            "live.9f2c1e7a",
        ] {
            assert!(!is_setting(value), "{value}");
        }
    }
}

//! What the upstream's response headers say about its body.

use super::{Unshapeable, only_copy};

pub struct ResponseHead {
    /// In lower case.
    headers: Vec<(String, String)>,
    pub has_body: bool,
}

impl ResponseHead {
    pub fn new(headers: impl IntoIterator<Item = (String, String)>, has_body: bool) -> Self {
        let headers = headers
            .into_iter()
            .map(|(name, value)| (name, value.to_ascii_lowercase()));
        Self {
            headers: headers.collect(),
            has_body,
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.headers.iter().map(|(name, _)| name.as_str())
    }

    fn values(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.headers
            .iter()
            .filter(move |(found, _)| found == name)
            .map(|(_, value)| value.trim())
    }

    pub fn is_success(&self) -> bool {
        self.values(":status").all(|status| status.starts_with('2'))
    }

    /// Whether the body holds no records. A redirect's may.
    pub fn is_error(&self) -> bool {
        self.values(":status")
            .any(|status| status.starts_with(['4', '5']))
    }

    pub fn forbids_storing(&self) -> bool {
        self.values("cache-control")
            .any(|value| value.contains("no-store"))
    }

    /// Empty if the header is missing, or is repeated and so has no one meaning.
    fn content_type(&self) -> &str {
        only_copy(self.values("content-type")).unwrap_or_default()
    }

    /// The media type, if the body is whole, uncompressed and in UTF-8.
    fn media_type(&self) -> Result<&str, Unshapeable> {
        if self
            .values("content-encoding")
            .any(|coding| !matches!(coding, "" | "identity"))
        {
            return Err(Unshapeable::Compressed);
        }
        let has_range = self.values("content-range").next().is_some();
        if has_range || self.values(":status").any(|status| status == "206") {
            return Err(Unshapeable::Partial);
        }
        let mut parts = self.content_type().split(';').map(str::trim);
        let media_type = parts.next().unwrap_or_default();
        let mut charsets = parts.filter_map(|part| part.strip_prefix("charset="));
        if charsets.any(|name| !matches!(name.trim_matches('"'), "utf-8" | "utf8" | "us-ascii")) {
            return Err(Unshapeable::Charset);
        }
        Ok(media_type)
    }

    pub fn check_json(&self) -> Result<(), Unshapeable> {
        let media_type = self.media_type()?;
        if media_type != "application/json" && !media_type.ends_with("+json") {
            return Err(Unshapeable::NotJsonType);
        }
        Ok(())
    }

    pub fn check_events(&self) -> Result<(), Unshapeable> {
        if self.media_type()? != "text/event-stream" {
            return Err(Unshapeable::NotEventStream);
        }
        Ok(())
    }
}

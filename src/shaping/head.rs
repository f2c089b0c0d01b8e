//! What the upstream's response headers say about its body.

pub struct Head {
    /// In lower case.
    headers: Vec<(String, String)>,
    pub has_body: bool,
}

impl Head {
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

    /// The media type, if the body is whole, uncompressed and in UTF-8.
    fn media_type(&self) -> Result<&str, &'static str> {
        let mut types = self.values("content-type");
        let mut parts = types
            .next()
            .filter(|_| types.next().is_none())
            .unwrap_or_default()
            .split(';')
            .map(str::trim);
        let media_type = parts.next().unwrap_or_default();
        if self
            .values("content-encoding")
            .any(|coding| !matches!(coding, "" | "identity"))
        {
            Err("it is compressed")
        } else if self.values("content-range").next().is_some()
            || self.values(":status").any(|status| status == "206")
        {
            Err("it is partial")
        } else if parts
            .filter_map(|part| part.strip_prefix("charset="))
            .any(|name| !matches!(name.trim_matches('"'), "utf-8" | "utf8" | "us-ascii"))
        {
            Err("it is not UTF-8")
        } else {
            Ok(media_type)
        }
    }

    pub fn check_json(&self) -> Result<(), &'static str> {
        self.media_type().and_then(|kind| {
            if kind == "application/json" || kind.ends_with("+json") {
                Ok(())
            } else {
                Err("it is not JSON")
            }
        })
    }

    pub fn check_events(&self) -> Result<(), &'static str> {
        self.media_type().and_then(|kind| {
            if kind == "text/event-stream" {
                Ok(())
            } else {
                Err("it is not an event stream")
            }
        })
    }
}

//! The code generated from `proto/`: lean views of Envoy's messages, which decode only the fields
//! that Keyward reads and keep every string as borrowed bytes.

include!(concat!(env!("OUT_DIR"), "/keyward.views.rs"));
include!(concat!(
    env!("OUT_DIR"),
    "/envoy.service.auth.v3.Authorization.rs"
));
include!(concat!(
    env!("OUT_DIR"),
    "/envoy.service.accesslog.v3.AccessLogService.rs"
));

impl Time {
    /// Of a duration, or since 1970.
    pub fn micros(self) -> i64 {
        let whole = self.seconds.saturating_mul(1_000_000);
        whole.saturating_add(i64::from(self.nanos) / 1_000)
    }

    pub fn millis(self) -> u64 {
        (self.micros() / 1_000).try_into().unwrap_or(0)
    }
}

impl AccessLogEntry {
    /// A field of the metadata that the check's answer had.
    pub fn metadata(&self, name: &str) -> Option<&[u8]> {
        self.metadata_in(super::metadata::NAMESPACE, name)
    }

    pub fn metadata_in(&self, namespace: &str, name: &str) -> Option<&[u8]> {
        let namespaces = &self
            .common_properties
            .as_ref()?
            .metadata
            .as_ref()?
            .filter_metadata;
        let ours = namespaces.iter().find(|found| found.key == namespace)?;
        let fields = &ours.value.as_ref()?.fields;
        let field = fields.iter().find(|field| field.key == name)?;
        Some(&field.value.as_ref()?.string_value)
    }
}

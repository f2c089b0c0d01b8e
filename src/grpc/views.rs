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

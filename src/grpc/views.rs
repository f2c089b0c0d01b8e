//! The code generated from `proto/`.

include!(concat!(env!("OUT_DIR"), "/keyward.views.rs"));
include!(concat!(
    env!("OUT_DIR"),
    "/envoy.service.auth.v3.Authorization.rs"
));
include!(concat!(
    env!("OUT_DIR"),
    "/envoy.service.accesslog.v3.AccessLogService.rs"
));

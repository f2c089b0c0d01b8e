//! What holds for the gRPC wiring alone, of the topics that `on_module` runs too.

mod billing;
mod concurrency;
mod envoy;
mod metered_streams;
mod meters;
mod overrides;

//! What is the module's alone: it lives and dies with Envoy, holds a request while it waits, and
//! can end a stream. `on_module` has what it shares with the gRPC wiring.

mod decisions;
mod lifecycle;
mod memory;
mod streams;

//! A single-threaded runtime for each core. A gRPC connection and all of its calls stay on one of them, which costs far
//! less than handing each call to another thread.

use std::sync::Arc;
use std::thread::JoinHandle;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

/// Its count of references is its count of connections.
pub type RuntimeHandle = Arc<Handle>;

pub struct RuntimePool {
    runtimes: Vec<RuntimeHandle>,
    threads: Vec<JoinHandle<()>>,
    stop: CancellationToken,
}

impl RuntimePool {
    pub fn start() -> std::io::Result<Self> {
        let mut all = Self {
            runtimes: Vec::new(),
            threads: Vec::new(),
            stop: CancellationToken::new(),
        };
        for index in 0..std::thread::available_parallelism()?.get() {
            let (runtime, stop) = (
                Builder::new_current_thread().enable_all().build()?,
                all.stop.clone(),
            );
            all.runtimes.push(Arc::new(runtime.handle().clone()));
            let thread = std::thread::Builder::new().name(format!("grpc-{index}"));
            all.threads
                .push(thread.spawn(move || runtime.block_on(stop.cancelled()))?);
        }
        Ok(all)
    }

    /// The one with the fewest connections. Hold it for as long as the connection lasts.
    pub fn pick(&self) -> RuntimeHandle {
        let idlest = self
            .runtimes
            .iter()
            .min_by_key(|runtime| Arc::strong_count(runtime));
        idlest
            .cloned()
            .unwrap_or_else(|| Arc::new(Handle::current()))
    }
}

impl Drop for RuntimePool {
    fn drop(&mut self) {
        self.stop.cancel();
        for thread in self.threads.drain(..) {
            // A panic there has been printed already.
            let _ = thread.join();
        }
    }
}

//! A single-threaded runtime for each CPU core. A gRPC connection and all of its calls stay on one
//! of them, which costs far less than handing each call to another thread.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

/// Each connection holds one, so a runtime's reference count measures its load.
pub type RuntimeHandle = Arc<Handle>;

/// Dropping it stops the runtimes and joins their threads.
#[derive(Default)]
pub struct RuntimePool {
    runtimes: Vec<RuntimeHandle>,
    threads: Vec<JoinHandle<()>>,
    stop: CancellationToken,
}

impl RuntimePool {
    pub fn start() -> std::io::Result<Self> {
        let mut pool = Self::default();
        for index in 0..thread::available_parallelism()?.get() {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            pool.runtimes.push(Arc::new(runtime.handle().clone()));
            let stop = pool.stop.clone();
            let thread = thread::Builder::new()
                .name(format!("grpc-{index}"))
                .spawn(move || runtime.block_on(stop.cancelled()))?;
            pool.threads.push(thread);
        }
        Ok(pool)
    }

    /// The runtime with the fewest connections. Hold the handle for as long as the connection
    /// lasts.
    pub fn least_loaded(&self) -> RuntimeHandle {
        let runtimes = self.runtimes.iter();
        match runtimes.min_by_key(|runtime| Arc::strong_count(runtime)) {
            Some(runtime) => runtime.clone(),
            None => Arc::new(Handle::current()),
        }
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

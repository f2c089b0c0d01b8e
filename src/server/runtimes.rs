//! Single-threaded runtimes. There is one for each CPU core, where a gRPC connection and all of its
//! calls stay, which costs far less than handing each call to another thread. Usage has two more.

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
    pub fn for_grpc() -> std::io::Result<Self> {
        let mut pool = Self::default();
        for index in 0..thread::available_parallelism()?.get() {
            pool.add(format!("grpc-{index}"))?;
        }
        Ok(pool)
    }

    /// Starts a runtime on a thread of this name.
    pub fn add(&mut self, name: String) -> std::io::Result<Handle> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        self.runtimes.push(Arc::new(handle.clone()));
        let stop = self.stop.clone();
        let thread = thread::Builder::new()
            .name(name)
            .spawn(move || runtime.block_on(stop.cancelled()))?;
        self.threads.push(thread);
        Ok(handle)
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

//! Turns Ctrl-C, SIGTERM and SIGHUP into an error at the next step, so that what was made is still deleted.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};

use super::DoctorError;
use crate::cli::error::CliError;

pub struct Interrupt {
    has_come: Arc<AtomicBool>,
    /// Its thread waits for the signals, and ends with it.
    _runtime: runtime::Runtime,
}

impl Interrupt {
    pub fn watch() -> Result<Self, CliError> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_io()
            .build()
            .map_err(CliError::Runtime)?;
        let has_come = Arc::new(AtomicBool::new(false));
        for kind in [
            SignalKind::interrupt(),
            SignalKind::terminate(),
            SignalKind::hangup(),
        ] {
            let _guard = runtime.enter();
            let mut signals = signal(kind).map_err(CliError::Runtime)?;
            let has_come = has_come.clone();
            runtime.spawn(async move {
                signals.recv().await;
                has_come.store(true, Ordering::Relaxed);
            });
        }
        Ok(Self {
            has_come,
            _runtime: runtime,
        })
    }

    pub fn check(&self) -> Result<(), DoctorError> {
        if self.has_come.load(Ordering::Relaxed) {
            return Err(DoctorError::Interrupted);
        }
        Ok(())
    }
}

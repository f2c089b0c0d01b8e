//! Loads the config and the certificates again when their files change, or on SIGHUP.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::task::block_in_place;

use super::tls::Tls;
use crate::config::{Config, Settings};
use crate::gateway::Gateway;
use crate::telemetry::METRICS;

const LOOK_EVERY: Duration = Duration::from_millis(400);

/// Of the file that a path leads to, so that Kubernetes' swap of a symlink counts as a change.
type Version = Option<[i64; 4]>;

fn version(path: &Path) -> Version {
    path.metadata().ok().map(|file| {
        [
            file.ino() as i64,
            file.size() as i64,
            file.ctime(),
            file.ctime_nsec(),
        ]
    })
}

/// Files, and what loads them.
pub struct FileWatcher {
    what: &'static str,
    files: Vec<PathBuf>,
    load: Box<dyn Fn() -> Result<(), String> + Send + Sync>,
    /// At the last load, and at the last look.
    loaded: Vec<Version>,
    seen: Vec<Version>,
}

/// A config file as it was before it was first read, so that a change during start-up is not missed.
pub struct ConfigFile(PathBuf, Version);

impl ConfigFile {
    pub fn new(path: PathBuf) -> Self {
        let version = version(&path);
        Self(path, version)
    }
}

impl FileWatcher {
    pub fn config(
        ConfigFile(file, first): ConfigFile,
        started_with: &Settings,
        gateway: Option<Arc<Gateway>>,
    ) -> Self {
        let (files, as_written) = (vec![file.clone()], started_with.as_written);
        let load = move || {
            let config = Config::load(&file).map_err(|error| error.to_string())?;
            config.report_warnings(&file);
            let Config {
                policy, settings, ..
            } = config;
            if settings.as_written != as_written {
                tracing::warn!(
                    "the config changes addresses, stores or other settings that take effect only after a restart"
                );
            }
            gateway
                .iter()
                .zip([policy])
                .for_each(|(gateway, policy)| gateway.policy.store(Arc::new(policy)));
            Ok(())
        };
        Self {
            what: "config",
            files,
            load: Box::new(load),
            loaded: vec![first],
            seen: vec![first],
        }
    }

    pub fn certificates(all: Vec<Arc<Tls>>) -> Self {
        let files: Vec<PathBuf> = all
            .iter()
            .flat_map(|tls| {
                [&tls.files.cert, &tls.files.key]
                    .into_iter()
                    .chain(&tls.files.client_ca)
            })
            .cloned()
            .collect();
        let seen: Vec<Version> = files.iter().map(|file| version(file)).collect();
        // One listener's bad files do not keep another's from being renewed.
        let load = move || {
            all.iter()
                .map(|tls| tls.reload())
                .collect::<Vec<_>>()
                .into_iter()
                .collect()
        };
        Self {
            what: "certificates",
            files,
            load: Box::new(load),
            loaded: seen.clone(),
            seen,
        }
    }

    /// A change is loaded once it has stood still between two looks, since half of a file may be valid too.
    fn look(&mut self, forced: bool) {
        let now: Vec<Version> = self.files.iter().map(|file| version(file)).collect();
        let settled = std::mem::replace(&mut self.seen, now) == self.seen;
        if self.files.is_empty() || !(forced || settled && self.seen != self.loaded) {
            return;
        }
        self.loaded.clone_from(&self.seen);
        let outcome = (self.load)();
        METRICS
            .reload_failing
            .with_label_values(&[self.what])
            .set(outcome.is_err().into());
        match outcome {
            Ok(()) => tracing::info!("reloaded the {}", self.what),
            Err(reason) => {
                tracing::error!("kept the old {}: {}", self.what, reason.replace('\n', "; "))
            }
        }
    }
}

/// Runs for as long as it is polled.
pub async fn watch_files(mut watches: [FileWatcher; 2], mut hangups: Signal) {
    loop {
        let forced = tokio::time::timeout(LOOK_EVERY, hangups.recv())
            .await
            .is_ok();
        block_in_place(|| watches.iter_mut().for_each(|watch| watch.look(forced)));
    }
}

//! Loads the config and the certificates again when their files change, or on SIGHUP. If a reload
//! fails, what was loaded before stays in use.

use std::future::pending;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::task::block_in_place;
use tokio::time::timeout;

use super::components::Components;
use super::tls::{Tls, TlsError};
use crate::config::{Config, ConfigError, Settings};
use crate::telemetry::METRICS;

const POLL_INTERVAL: Duration = Duration::from_millis(400);

#[derive(Debug, thiserror::Error)]
enum ReloadError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Tls(#[from] TlsError),
}

/// Changes whenever a file is written or replaced.
#[derive(Clone, Copy, PartialEq)]
struct FileVersion {
    inode: u64,
    size: u64,
    ctime: i64,
    ctime_nanos: i64,
}

impl FileVersion {
    /// Follows symlinks, so that Kubernetes' swap of one counts as a change. `None` if the file is
    /// missing or out of reach, which is a change too: the reload then reports why.
    fn of(path: &Path) -> Option<Self> {
        let metadata = path.metadata().ok()?;
        Some(Self {
            inode: metadata.ino(),
            size: metadata.size(),
            ctime: metadata.ctime(),
            ctime_nanos: metadata.ctime_nsec(),
        })
    }
}

fn versions_of(files: &[PathBuf]) -> Vec<Option<FileVersion>> {
    files.iter().map(|file| FileVersion::of(file)).collect()
}

/// Make this before the config is first read, so that a change during start-up is not missed.
pub struct WatchedConfig {
    path: PathBuf,
    version: Option<FileVersion>,
}

impl WatchedConfig {
    pub fn new(path: PathBuf) -> Self {
        let version = FileVersion::of(&path);
        Self { path, version }
    }
}

/// Some files, and how to load them.
pub struct FileWatcher {
    /// Names the files in the log and in the metric's label.
    name: &'static str,
    files: Vec<PathBuf>,
    load: Box<dyn Fn() -> Result<(), ReloadError> + Send + Sync>,
    /// At the last load, whether or not it succeeded.
    loaded_versions: Vec<Option<FileVersion>>,
    /// At the last poll.
    polled_versions: Vec<Option<FileVersion>>,
}

impl FileWatcher {
    pub fn for_config(
        WatchedConfig { path, version }: WatchedConfig,
        started_with: &Settings,
        components: Arc<Components>,
    ) -> Self {
        let files = vec![path.clone()];
        let settings_at_start = started_with.startup_hash;
        let load = move || {
            let config = Config::load(&path)?;
            config.report_warnings(&path);
            if config.settings.startup_hash != settings_at_start {
                tracing::warn!(
                    "the config changes addresses, stores or other settings \
                     that take effect only after a restart"
                );
            }
            components.replace_policy(config.policy);
            Ok(())
        };
        Self {
            name: "config",
            files,
            load: Box::new(load),
            loaded_versions: vec![version],
            polled_versions: vec![version],
        }
    }

    pub fn for_certificates(listeners: Vec<Arc<Tls>>) -> Self {
        let paths = listeners.iter().flat_map(|tls| tls.paths());
        let files: Vec<PathBuf> = paths.cloned().collect();
        let versions = versions_of(&files);
        Self {
            name: "certificates",
            files,
            load: Box::new(move || Ok(reload_certificates(&listeners)?)),
            loaded_versions: versions.clone(),
            polled_versions: versions,
        }
    }

    /// A change is loaded only once two polls in a row have seen it, since a half-written file may
    /// be valid too. SIGHUP loads the files as they are.
    fn poll(&mut self, on_sighup: bool) {
        if self.files.is_empty() {
            return;
        }
        let versions = versions_of(&self.files);
        let is_stable = versions == self.polled_versions;
        let has_changed = versions != self.loaded_versions;
        self.polled_versions = versions;
        if on_sighup {
            tracing::debug!("reloading the {} on SIGHUP", self.name);
            self.reload();
        } else if has_changed && is_stable {
            tracing::debug!("reloading the {} after a change on disk", self.name);
            self.reload();
        } else if has_changed {
            tracing::debug!("waiting for a change of the {} to settle", self.name);
        }
    }

    fn reload(&mut self) {
        self.loaded_versions.clone_from(&self.polled_versions);
        let outcome = (self.load)();
        let failing = METRICS.reload_failing.with_label_values(&[self.name]);
        failing.set(outcome.is_err().into());
        match outcome {
            Ok(()) => tracing::info!("reloaded the {}", self.name),
            Err(error) => {
                let on_one_line = error.to_string().replace('\n', "; ");
                tracing::error!("kept the old {}: {on_one_line}", self.name);
            }
        }
    }
}

/// One listener's bad files do not keep another's from being renewed. Returns the first failure.
fn reload_certificates(listeners: &[Arc<Tls>]) -> Result<(), TlsError> {
    let mut outcome = Ok(());
    for tls in listeners {
        let reloaded = tls.reload();
        outcome = outcome.and(reloaded);
    }
    outcome
}

/// Runs for as long as it is polled.
pub async fn watch_files(mut watchers: [FileWatcher; 2], mut hangups: Option<Signal>) {
    loop {
        let hangup = async {
            match &mut hangups {
                Some(hangups) => hangups.recv().await,
                None => pending().await,
            }
        };
        let on_sighup = timeout(POLL_INTERVAL, hangup).await.is_ok();
        block_in_place(|| {
            for watcher in &mut watchers {
                watcher.poll(on_sighup);
            }
        });
    }
}

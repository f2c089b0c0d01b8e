//! A wall clock that a test sets under a running server, through libfaketime.

use std::path::PathBuf;

use super::Folder;

fn find_libfaketime() -> PathBuf {
    let architectures = std::fs::read_dir("/usr/lib")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let folders = ["/usr/lib", "/usr/lib64"]
        .map(PathBuf::from)
        .into_iter()
        .chain(architectures);
    let mut files = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    files
        .find(|file| file.exists())
        .expect("this test needs libfaketime: run scripts/test")
}

impl Folder {
    pub fn with_fake_clock(self) -> Self {
        self.set_clock_ahead(0);
        let offset_file = self.path("offset");
        self.env("LD_PRELOAD", find_libfaketime().display())
            .env("FAKETIME_DONT_FAKE_MONOTONIC", 1)
            .env("FAKETIME_TIMESTAMP_FILE", offset_file.display())
            .env("FAKETIME_NO_CACHE", 1)
    }

    /// The rename keeps the server from reading half a file.
    pub fn set_clock_ahead(&self, seconds: i64) {
        self.write("offset.new", format!("{seconds:+}\n"));
        std::fs::rename(self.path("offset.new"), self.path("offset")).unwrap();
    }

    /// From there it runs on.
    pub fn set_clock(&self, time: &str) {
        let time: jiff::Timestamp = time.parse().unwrap();
        self.set_clock_ahead(time.as_second() - jiff::Timestamp::now().as_second());
    }
}

//! Runs commands with their standard input, output and error kept apart.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::harness::{ADMIN_TOKEN, Folder, Keyward};

#[derive(Clone)]
pub struct Terminal {
    folder: Folder,
    url: String,
    token: String,
    input: String,
}

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Terminal {
    pub fn of(keyward: &Keyward) -> Self {
        Self {
            folder: keyward.folder.clone(),
            url: keyward.admin_url(),
            token: ADMIN_TOKEN.into(),
            input: String::new(),
        }
    }

    pub fn at(self, url: &str) -> Self {
        let url = url.into();
        Self { url, ..self }
    }

    pub fn with_token(self, token: &str) -> Self {
        let token = token.into();
        Self { token, ..self }
    }

    pub fn typing(self, input: &str) -> Self {
        let input = input.into();
        Self { input, ..self }
    }

    /// Spaces separate the arguments, and `~` stands for a space within one.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_keyward"));
        command
            .args(line.split_whitespace().map(|word| word.replace('~', " ")))
            .current_dir(self.folder.path(""))
            .env_clear()
            .env("KEYWARD_URL", &self.url)
            .env("KEYWARD_ADMIN_TOKEN", &self.token)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub fn run(&self, line: &str) -> Outcome {
        let mut child = self.command(line).spawn().unwrap();
        // Most commands do not read it, and may have exited already.
        let _ = child.stdin.take().unwrap().write_all(self.input.as_bytes());
        let output = child.wait_with_output().unwrap();
        Outcome {
            code: output.status.code().unwrap(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let outcome = self.run(line);
        assert_eq!(outcome.code, 0, "keyward {line}\n{}", outcome.stderr);
        outcome.stdout
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// The standard error of a command that must exit with this code, and print no result.
    #[track_caller]
    pub fn fails(&self, line: &str, code: i32) -> String {
        let outcome = self.run(line);
        assert_eq!(outcome.code, code, "keyward {line}\n{outcome:?}");
        assert_eq!(outcome.stdout, "", "keyward {line}");
        outcome.stderr
    }
}

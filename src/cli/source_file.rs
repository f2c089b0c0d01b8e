//! A YAML or JSON file that a command reads, and the reporting of its mistakes by line.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::config::{ConfigError, Diagnostic, YamlTree, text};

const MAX_FILE_BYTES: u64 = 128 << 20;
const MAX_VALUES: usize = 2_000_000;

/// What is wrong, and the path of the field that it is about, such as `plans.pro.limits`.
#[derive(Debug, PartialEq)]
pub struct Mistake {
    pub path: String,
    pub reason: String,
}

impl Mistake {
    pub fn new(path: impl Into<String>, reason: impl Into<String>) -> Self {
        Self {
            path: path.into(),
            reason: reason.into(),
        }
    }
}

pub struct SourceFile {
    name: PathBuf,
    tree: YamlTree,
}

impl SourceFile {
    /// The name `-` stands for standard input.
    pub fn read(file: &Path) -> Result<Self, ConfigError> {
        let (name, path) = if file == Path::new("-") {
            (Path::new("standard input"), Path::new("/dev/stdin"))
        } else {
            (file, file)
        };
        let fail = |diagnostic| ConfigError::new(name, vec![diagnostic]);
        let text = text::read_to_string(path, MAX_FILE_BYTES)
            .map_err(|error| fail(Diagnostic::for_whole_file(error.to_string())))?;
        Ok(Self {
            name: name.into(),
            tree: YamlTree::parse_yaml_or_json(&text, MAX_VALUES).map_err(fail)?,
        })
    }

    pub fn value(&self) -> &Value {
        &self.tree.value
    }

    /// Each mistake as `file:line:column: path: reason`, in the order of the file.
    pub fn error(&self, mistakes: impl IntoIterator<Item = Mistake>) -> ConfigError {
        let mistakes = mistakes.into_iter();
        let pairs = mistakes.map(|mistake| (mistake.path, mistake.reason));
        ConfigError::new(&self.name, self.tree.diagnose(pairs))
    }
}

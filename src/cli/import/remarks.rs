//! What the user is told about a file that can be imported: what is lost or left out on the way.

use std::collections::HashMap;

use serde::Serialize;

/// How many keys one message names. `--json` has them all.
const MAX_NAMED: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// A key may be able to do more than it could before.
    Warning,
    Note,
}

/// `text` never repeats anything that could be a secret.
#[derive(Serialize)]
pub struct Remark {
    pub level: Level,
    pub line: usize,
    /// The key's name, in a gateway's export. Such a file may be all on one line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub text: String,
}

/// One message for all the remarks that say the same, in the order of `remarks`.
pub struct Message<'a> {
    first: &'a Remark,
    others: Vec<&'a Remark>,
}

pub fn messages(remarks: &[Remark]) -> Vec<Message<'_>> {
    let mut messages: Vec<Message<'_>> = Vec::new();
    let mut index_of = HashMap::new();
    for remark in remarks {
        let index = *index_of
            .entry((remark.level, &remark.text))
            .or_insert(messages.len());
        match messages.get_mut(index) {
            Some(message) => message.others.push(remark),
            None => messages.push(Message {
                first: remark,
                others: Vec::new(),
            }),
        }
    }
    messages
}

impl Message<'_> {
    pub fn is_warning(&self) -> bool {
        self.first.level == Level::Warning
    }

    pub fn render(&self, source: &str) -> String {
        let Remark {
            line, name, text, ..
        } = self.first;
        let level = if self.is_warning() { "warning" } else { "note" };
        let subject = subject(name.as_deref());
        let mut message = format!("{source}:{line}: {level}: {subject}{text}");
        if self.others.is_empty() {
            return message;
        }
        let named = self.others.iter().take(MAX_NAMED - 1);
        let named: Vec<String> = named.map(|other| other.short_form()).collect();
        message += &format!(" The same for {}", named.join(", "));
        let unnamed = self.others.len() - named.len();
        if unnamed > 0 {
            message += &format!(" and {unnamed} more");
        }
        message + "."
    }
}

impl Remark {
    fn short_form(&self) -> String {
        match &self.name {
            Some(name) => format!("`{name}`"),
            None => format!("line {}", self.line),
        }
    }
}

/// What stands before a message about a key of this name.
pub fn subject(name: Option<&str>) -> String {
    name.map(|name| format!("`{name}`: ")).unwrap_or_default()
}

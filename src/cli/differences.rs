//! Compares two states of a resource, value by value.

use serde_json::Value;

/// A value that differs. One that is absent is null.
pub struct Difference<'a> {
    /// The names that lead to it, such as `limits` and `minute`.
    pub path: Vec<&'a str>,
    pub before: &'a Value,
    pub after: &'a Value,
}

/// Objects on both sides are compared field by field, and anything else as a whole.
pub fn differences<'a>(before: &'a Value, after: &'a Value) -> Vec<Difference<'a>> {
    if before == after {
        return Vec::new();
    }
    let (Value::Object(old), Value::Object(new)) = (before, after) else {
        let path = Vec::new();
        return vec![Difference {
            path,
            before,
            after,
        }];
    };
    let added = new.keys().filter(|name| !old.contains_key(*name));
    let mut found = Vec::new();
    for name in old.keys().chain(added) {
        for mut difference in differences(&before[name], &after[name]) {
            difference.path.insert(0, name);
            found.push(difference);
        }
    }
    found
}

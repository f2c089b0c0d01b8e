//! The permissions that a key or a role holds, and what they allow.

use std::sync::Arc;

use super::intern::Interner;
use crate::model::permission::{ADMIN, covers};

/// Kept as the comma-separated text that the upstream receives, which is also the smallest form to
/// cache.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PermissionSet(Arc<str>);

impl<'a> FromIterator<&'a str> for PermissionSet {
    fn from_iter<I: IntoIterator<Item = &'a str>>(permissions: I) -> Self {
        let mut seen = foldhash::HashSet::default();
        let distinct: Vec<&str> = permissions
            .into_iter()
            .filter(|permission| seen.insert(*permission))
            .collect();
        Self(distinct.join(",").into())
    }
}

impl PermissionSet {
    /// Shares its memory with equal sets. For a set that will be cached.
    pub fn interned(self) -> Self {
        static SETS: Interner<str> = Interner::new();
        Self(SETS.intern(self.0))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.split_terminator(',')
    }

    pub fn allows(&self, wanted: &str) -> bool {
        self.0
            .as_bytes()
            .split(|byte| *byte == b',')
            .any(|held| covers(held, wanted))
    }

    /// Whether the set has `admin` or a permission under `service:`. For a write, a permission that
    /// is only for reading does not count.
    pub fn allows_service(&self, service: &str, write: bool) -> bool {
        self.iter().any(|held| {
            if held == ADMIN {
                return true;
            }
            if write && is_read_permission(held) {
                return false;
            }
            held.strip_prefix(service)
                .is_some_and(|rest| rest.starts_with(':'))
        })
    }
}

fn is_read_permission(permission: &str) -> bool {
    permission.ends_with(".read") || permission.ends_with(":read")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::permission::Permission;
    use crate::policy::seeded_proptest_config;

    fn set(permissions: &[&str]) -> PermissionSet {
        permissions.iter().copied().collect()
    }

    #[test]
    fn a_write_needs_more_than_read_under_the_same_service() {
        assert!(set(&["blog:posts.read"]).allows_service("blog", false));
        assert!(
            !set(&[
                "blog:posts.read",
                "blog:read",
                "shop:write",
                "blogroll:write"
            ])
            .allows_service("blog", true)
        );
        assert!(set(&["blog:*"]).allows_service("blog", true));
        assert!(set(&["admin"]).allows_service("blog", true));
        assert!(!set(&[]).allows_service("blog", false));
    }

    /// The words of a permission, each with the separator that ends it.
    fn words(permission: &str) -> Vec<&str> {
        permission.split_inclusive([':', '.']).collect()
    }

    const PERMISSION: &str = r"((a|ab|b)[:.]){1,3}(a|ab|b|\*)";

    proptest! {
        #![proptest_config(seeded_proptest_config(2_000))]

        #[test]
        fn a_wildcard_covers_whole_words_only(held in PERMISSION, wanted in PERMISSION) {
            prop_assert!(held.parse::<Permission>().is_ok());
            let have = words(&held);
            let want = words(&wanted);
            let expected = match have.split_last() {
                Some((&"*", stem)) => want.len() > stem.len() && want.starts_with(stem),
                _ => have == want,
            };
            prop_assert_eq!(set(&["z:z", &held]).allows(&wanted), expected);
        }

        #[test]
        fn handing_on_a_permission_never_widens_it(
            a in PERMISSION,
            b in PERMISSION,
            c in PERMISSION,
        ) {
            prop_assert!(!(covers(&a, &b) && covers(&b, &c)) || covers(&a, &c));
            prop_assert!(!covers(&a, "admin"));
        }
    }
}

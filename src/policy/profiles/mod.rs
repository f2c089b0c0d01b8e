//! Data profiles as a request meets them: the config's types and fields, the profile that applies
//! to a key, and what that means for one type of record.

mod resolved;
mod rules;
mod schema;

pub use self::resolved::ResolvedProfile;
pub use self::rules::TypeRules;
pub use self::schema::{KindSchema, ProfileSchema, RecordFields};

//! Decides a request: who is this, and may they?
//!
//! A transport hands [`Gateway::decide`] a request and gets a [`Decision`], which it only has to
//! put into its own wire format. Start reading in `decide.rs`. In the order of their use:
//!
//! | File | Owns |
//! | --- | --- |
//! | `context`, `decision` | what the checks learn, and what comes out |
//! | `authorize` | the order of the checks |
//! | `authenticate`, `caller`, `brute_force` | from a credential to its owner |
//! | `checks`, `binding`, `shaping` | the checks themselves |
//! | `overrides` | the same checks for each method or path that the request asks for instead |
//! | `quota`, `credits` | what the request is charged, and where that is spent |
//! | `metering`, `settler` | what it is charged on a meter, and replacing its holds with that |
//! | `thresholds` | telling webhooks of a quota that is running out |
//! | `usage`, `usage_entry` | what is counted and recorded |
//! | `cors`, `cache_control`, `upstream`, `local_reply` | the headers and replies of a decision |
//! | `log_redaction` | a request's path for the log, without keys |
//! | `recheck` | whether a response that is still being sent may go on |
//! | `explain` | the checks' results as a list, for admins |
//! | `reach` | whether a key may call a route at all, for admins |

mod authenticate;
mod authorize;
mod binding;
mod brute_force;
mod cache_control;
mod caller;
mod checks;
mod context;
mod cors;
mod credits;
mod decide;
mod decision;
mod explain;
mod local_reply;
mod log_redaction;
mod metering;
mod overrides;
mod quota;
mod reach;
mod recheck;
mod settler;
mod shaping;
mod thresholds;
mod upstream;
mod usage;
mod usage_entry;

use std::sync::Arc;

use arc_swap::ArcSwap;

use self::brute_force::BruteForceGuard;
pub use self::caller::{Caller, Identity};
pub use self::checks::check_key_usable;
pub use self::decision::{Decision, Merge, ResponseHeader};
pub use self::local_reply::LocalReply;
pub use self::metering::MeteringMode;
pub use self::reach::{KeyRoute, Methods, routes_for_keys};
pub use self::recheck::{Admission, ShapingGrant};
use self::settler::SettlementQueue;
pub use self::settler::Settling;
pub use self::usage_entry::{Observed, refusal_details};
use crate::cache::Cache;
use crate::credits::Credits;
use crate::jwt::Verifier;
use crate::model::installation_key::InstallationKey;
use crate::policy::Policy;
use crate::quota::{Limiter, SlotKeeper};
use crate::store::Store;
use crate::usage::{PreviousSecretUses, Recorder};
use crate::webhooks::Outbox;

pub struct Gateway {
    /// Replaced whole when the config is reloaded. A request reads it once.
    pub policy: ArcSwap<Policy>,
    pub cache: Cache,
    pub limiter: Arc<Limiter>,
    pub slots: SlotKeeper,
    pub recorder: Arc<Recorder>,
    pub previous_secret_uses: PreviousSecretUses,
    pub outbox: Arc<Outbox>,
    pub credits: Credits,
    pub installation_key: InstallationKey,
    /// This process is the whole installation, so it is its own rate limit service.
    is_alone: bool,
    brute_force: BruteForceGuard,
    settlements: SettlementQueue,
    viewer_tokens: Verifier,
}

impl Gateway {
    pub fn new(
        policy: Policy,
        store: Store,
        cache: Cache,
        limiter: Arc<Limiter>,
        recorder: Arc<Recorder>,
        installation_key: InstallationKey,
        is_alone: bool,
    ) -> Self {
        let outbox = Arc::new(Outbox::new(store.clone(), policy.webhooks.clone()));
        Self {
            credits: Credits::new(store, limiter.clone(), outbox.clone()),
            outbox,
            policy: ArcSwap::from_pointee(policy),
            cache,
            slots: SlotKeeper::new(limiter.clone()),
            limiter,
            recorder,
            previous_secret_uses: PreviousSecretUses::default(),
            installation_key,
            is_alone,
            brute_force: BruteForceGuard::default(),
            settlements: SettlementQueue::default(),
            viewer_tokens: Verifier::default(),
        }
    }

    pub fn replace_policy(&self, policy: Policy) {
        self.outbox.replace_webhooks(policy.webhooks.clone());
        self.policy.store(Arc::new(policy));
    }
}

//! Begins, resumes and ends the console's sessions.
//!
//! A session works only while the database has its row, which every request reads. So ending it
//! holds on every replica at once, and a replica that cannot reach the database lets nobody in.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Call, Manager};
use crate::manage::Result;
use crate::manage::actor::Actor;
use crate::model::problem::{Code, Problem};
use crate::model::secret::KeyDigest;
use crate::model::time::{HOUR, Timestamp};
use crate::oidc::VerifiedIdentity;
use crate::store::StoredSession;

/// In milliseconds.
pub const SESSION_LIFETIME: i64 = 8 * HOUR;

/// Random, and known only to the browser. It has no `Debug`, so it cannot reach a log.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SessionId(pub [u8; 16]);

impl SessionId {
    fn digest(&self) -> KeyDigest {
        KeyDigest::of(&self.0)
    }
}

impl Manager {
    /// Authenticates the token, and begins a session that lasts only while the token works.
    pub async fn begin_token_session(
        self: &Arc<Self>,
        token: &[u8],
        replaces: Option<SessionId>,
        ip: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<SessionId> {
        let call = self.authenticate(token, ip, now).await?;
        self.store_session(&call.actor, None, replaces, now).await
    }

    /// Fails unless the config gives the person some access.
    pub async fn begin_oidc_session(
        &self,
        identity: VerifiedIdentity,
        replaces: Option<SessionId>,
        now: Timestamp,
    ) -> Result<SessionId> {
        let stored = json!(identity).to_string();
        let actor = self.actor_for(identity, now.plus(SESSION_LIFETIME))?;
        self.store_session(&actor, Some(stored), replaces, now)
            .await
    }

    /// `token` is the one that began the session, and is empty after single sign-on.
    ///
    /// A session that is refused is ended. Otherwise it would come back with a restored key or an
    /// earlier config, after its owner has lost the means to sign out.
    pub async fn resume_session(
        self: &Arc<Self>,
        id: SessionId,
        token: &[u8],
        ip: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Call> {
        let session = self.load_session(id, now).await?;
        let resumed = self.authenticate_session(&session, token, ip, now).await;
        if let Err(problem) = &resumed
            && problem.code.status() == 401
        {
            self.end_session(id).await?;
        }
        resumed
    }

    async fn authenticate_session(
        self: &Arc<Self>,
        session: &StoredSession,
        token: &[u8],
        ip: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Call> {
        let Some(identity) = &session.identity else {
            return self.authenticate(token, ip, now).await;
        };
        let identity = serde_json::from_str(identity).map_err(|_| session_ended())?;
        let actor = self.actor_for(identity, session.expires_at)?;
        Ok(self.call_by(actor, token, ip, now))
    }

    /// Fails if the session has ended.
    pub async fn check_session(&self, id: SessionId, now: Timestamp) -> Result<()> {
        self.load_session(id, now).await?;
        Ok(())
    }

    pub async fn end_session(&self, id: SessionId) -> Result<()> {
        let mut tx = self.store.write().await?;
        tx.delete_session(&id.digest()).await?;
        Ok(tx.commit().await?)
    }

    /// The browser is about to lose the cookie of `replaces`, and with it the means to sign out.
    async fn store_session(
        &self,
        actor: &Actor,
        identity: Option<String>,
        replaces: Option<SessionId>,
        now: Timestamp,
    ) -> Result<SessionId> {
        let id = SessionId(rand::random());
        let org = match actor {
            Actor::Person(person) => person.org.to_string(),
            _ => String::new(),
        };
        let session = StoredSession {
            actor: actor.name(),
            org,
            identity,
            expires_at: now.plus(SESSION_LIFETIME),
        };
        let mut tx = self.store.write().await?;
        if let Some(earlier) = replaces {
            tx.delete_session(&earlier.digest()).await?;
        }
        tx.insert_session(&id.digest(), &session, now).await?;
        tx.commit().await?;
        Ok(id)
    }

    async fn load_session(&self, id: SessionId, now: Timestamp) -> Result<StoredSession> {
        let mut tx = self.store.read().await?;
        let session = tx.session(&id.digest(), now).await?;
        session.ok_or_else(session_ended)
    }

    /// Applies the config as it is now.
    fn actor_for(&self, identity: VerifiedIdentity, expires_at: Timestamp) -> Result<Actor> {
        let policy = self.gateway.policy.load_full();
        let client = policy.oidc.as_ref().ok_or_else(session_ended)?;
        let claims = identity.into_claims(client, expires_at);
        Actor::from_claims(&claims.ok_or_else(session_ended)?, &client.mapping)
    }
}

fn session_ended() -> Problem {
    Code::KeyExpired.because("Your session has ended. Sign in again.")
}

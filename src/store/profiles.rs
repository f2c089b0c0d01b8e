//! A workspace's data profiles, and its default for each kind.

use std::collections::HashMap;

use super::query::sql;
use super::values::{Row, to_json};
use super::{Result, Tx};
use crate::model::names::WorkspaceId;
use crate::model::profile::{Profile, ProfileId, ProfileKind, Profiles};

fn read_profile(row: &Row, defaults: &[(ProfileKind, ProfileId)]) -> Result<Profile> {
    let kind: ProfileKind = row.get("kind")?;
    let id: ProfileId = row.get("id")?;
    Ok(Profile {
        is_default: defaults.contains(&(kind, id.clone())),
        id,
        kind,
        name: row.get("name")?,
        description: row.get("description")?,
        profile: row.json("document")?,
        is_system: false,
    })
}

impl Tx {
    pub async fn profiles(&mut self, workspace: WorkspaceId) -> Result<Profiles> {
        let query =
            sql("SELECT kind, id FROM default_profiles WHERE workspace_id = ?").bind(workspace);
        let defaults = self
            .fetch_all(query, |row| Ok((row.get("kind")?, row.get("id")?)))
            .await?;
        let query = sql(
            "SELECT kind, id, name, description, document FROM profiles WHERE workspace_id = ?",
        )
        .bind(workspace);
        let own = self
            .fetch_all(query, |row| read_profile(row, &defaults))
            .await?;
        Ok(Profiles {
            own,
            defaults: defaults.into_iter().collect(),
        })
    }

    /// Leaves out the workspaces that have neither a profile nor a default.
    pub async fn all_profiles(&mut self) -> Result<HashMap<WorkspaceId, Profiles>> {
        let mut all: HashMap<WorkspaceId, Profiles> = HashMap::new();
        let query = sql("SELECT workspace_id, kind, id FROM default_profiles");
        for row in self.fetch_rows(query).await? {
            let profiles = all.entry(row.get("workspace_id")?).or_default();
            profiles.defaults.insert(row.get("kind")?, row.get("id")?);
        }
        let query = sql("SELECT workspace_id, kind, id, name, description, document FROM profiles");
        for row in self.fetch_rows(query).await? {
            let profiles = all.entry(row.get("workspace_id")?).or_default();
            let defaults: Vec<_> = profiles.defaults.clone().into_iter().collect();
            profiles.own.push(read_profile(&row, &defaults)?);
        }
        Ok(all)
    }

    pub async fn put_profile(&mut self, workspace: WorkspaceId, profile: &Profile) -> Result<()> {
        let query = sql(
            "INSERT INTO profiles (workspace_id, kind, id, name, description, document) \
             VALUES (?, ?, ?, ?, ?, ?) \
             ON CONFLICT (workspace_id, kind, id) DO UPDATE SET name = excluded.name, \
             description = excluded.description, document = excluded.document",
        )
        .bind(workspace)
        .bind(profile.kind)
        .bind(&profile.id)
        .bind(&profile.name)
        .bind(&profile.description)
        .bind(to_json(&profile.profile));
        self.execute(query).await
    }

    pub async fn delete_profile(&mut self, workspace: WorkspaceId, id: &ProfileId) -> Result<()> {
        let query = sql("DELETE FROM default_profiles WHERE workspace_id = ? AND id = ?")
            .bind(workspace)
            .bind(id);
        self.execute(query).await?;
        let query = sql("DELETE FROM profiles WHERE workspace_id = ? AND id = ?")
            .bind(workspace)
            .bind(id);
        self.execute(query).await
    }

    /// `None` leaves the kind without a default.
    pub async fn set_default_profile(
        &mut self,
        workspace: WorkspaceId,
        kind: ProfileKind,
        id: Option<&ProfileId>,
    ) -> Result<()> {
        const SET: &str = "INSERT INTO default_profiles (workspace_id, kind, id) VALUES (?, ?, ?) \
             ON CONFLICT (workspace_id, kind) DO UPDATE SET id = excluded.id";
        const CLEAR: &str = "DELETE FROM default_profiles WHERE workspace_id = ? AND kind = ?";
        let query = match id {
            Some(id) => sql(SET).bind(workspace).bind(kind).bind(id),
            None => sql(CLEAR).bind(workspace).bind(kind),
        };
        self.execute(query).await
    }
}

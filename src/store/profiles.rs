//! A workspace's data profiles.

use super::sql::sql;
use super::values::{Row, json};
use super::{Result, Tx};
use crate::model::names::WorkspaceId;
use crate::model::profile::{Profile, ProfileId, ProfileKind, Profiles};

impl Tx {
    pub async fn profiles(&mut self, workspace: WorkspaceId) -> Result<Profiles> {
        let query = sql("SELECT * FROM default_profiles WHERE workspace_id = ?").bind(workspace);
        let defaults = self
            .all(query, |row| Ok((row.get("kind")?, row.get("id")?)))
            .await?;
        let profile = |row: &Row| {
            let (kind, id) = (row.get("kind")?, row.get::<ProfileId>("id")?);
            let is_default = defaults.contains(&(kind, id.clone()));
            let (name, description, profile) = (
                row.get("name")?,
                row.get("description")?,
                row.json("document")?,
            );
            Ok(Profile {
                id,
                kind,
                name,
                description,
                profile,
                is_system: false,
                is_default,
            })
        };
        let own = self
            .all(
                sql("SELECT * FROM profiles WHERE workspace_id = ?").bind(workspace),
                profile,
            )
            .await?;
        Ok(Profiles {
            own,
            defaults: defaults.into_iter().collect(),
        })
    }

    pub async fn put_profile(&mut self, workspace: WorkspaceId, profile: &Profile) -> Result<()> {
        let query = sql(
            "INSERT INTO profiles VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (workspace_id, kind, id) DO UPDATE \
                         SET name = excluded.name, description = excluded.description, document = excluded.document",
        );
        let query = query
            .bind(workspace)
            .bind(profile.kind)
            .bind(&profile.id)
            .bind(&profile.name);
        self.run(
            query
                .bind(&profile.description)
                .bind(json(&profile.profile)),
        )
        .await
        .map(drop)
    }

    pub async fn delete_profile(&mut self, workspace: WorkspaceId, id: &ProfileId) -> Result<()> {
        self.run(
            sql("DELETE FROM default_profiles WHERE workspace_id = ? AND id = ?")
                .bind(workspace)
                .bind(id),
        )
        .await?;
        self.run(
            sql("DELETE FROM profiles WHERE workspace_id = ? AND id = ?")
                .bind(workspace)
                .bind(id),
        )
        .await
        .map(drop)
    }

    pub async fn set_default_profile(
        &mut self,
        workspace: WorkspaceId,
        kind: ProfileKind,
        id: Option<&ProfileId>,
    ) -> Result<()> {
        let query = match id {
            None => sql("DELETE FROM default_profiles WHERE workspace_id = ? AND kind = ?"),
            Some(_) => sql("INSERT INTO default_profiles VALUES (?, ?"),
        };
        let replace = ", ?) ON CONFLICT (workspace_id, kind) DO UPDATE SET id = excluded.id";
        self.run(query.bind(workspace).bind(kind).filter(replace, id))
            .await
            .map(drop)
    }
}

//! Reads the audit logs. `transaction.rs` writes them.

use super::scope::Area;
use super::transaction::Mode;
use super::{Call, Result};
use crate::model::audit::AuditEntry;
use crate::model::form::Input;
use crate::model::page::{Page, PageQuery};

impl Call {
    pub async fn audit(&self, slug: &str, page: Input<PageQuery>) -> Result<Page<AuditEntry>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Settings).await?;
        let page = page.into_result()?;
        Ok(tx.db.audit(Some(scope.workspace.id), &page).await?)
    }

    pub async fn platform_audit(&self, page: Input<PageQuery>) -> Result<Page<AuditEntry>> {
        let mut tx = self.begin_on_platform(Mode::Read).await?;
        Ok(tx.db.audit(None, &page.into_result()?).await?)
    }
}

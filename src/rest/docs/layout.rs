//! What surrounds every page: the search field, and the list of resources and their operations.

use maud::{DOCTYPE, Markup, html};

use super::reference::{ApiReference, Operation};

pub struct DocsPage {
    pub title: String,
    /// The way to the admin port's root. Links are relative, so a proxy may add a prefix.
    pub root: &'static str,
    /// The id of the operation that the page is about, if any.
    pub operation_id: &'static str,
    /// What the search field holds.
    pub query: String,
    pub body: Markup,
}

impl DocsPage {
    /// A page at `/docs`.
    pub fn new(title: &str, body: Markup) -> Self {
        Self {
            title: title.into(),
            root: "",
            operation_id: "",
            query: String::new(),
            body,
        }
    }

    /// A page at `/docs/NAME`.
    pub fn below_overview(title: &str, body: Markup) -> Self {
        Self {
            root: "../",
            ..Self::new(title, body)
        }
    }

    pub fn not_found() -> Self {
        let body = html! {
            h1 { "Not found" }
            p { "The API has no such operation or schema. " a href="../docs" { "See them all." } }
        };
        Self::below_overview("Not found", body)
    }

    pub fn render(&self, reference: &ApiReference) -> Markup {
        let root = self.root;
        html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) " · Keyward API" }
                    link rel="icon" href="data:,";
                    link rel="stylesheet" href={ (root) "docs.css" };
                    script type="module" src={ (root) "docs.js" } {}
                }
                body {
                    a.skip href="#content" { "Skip to the content" }
                    header {
                        a.brand href={ (root) "docs" } { "Keyward " span { "API" } }
                        form role="search" action={ (root) "docs" } {
                            input #search type="search" name="q" value=(self.query)
                                aria-label="Search" placeholder="Search operations and fields"
                                autocomplete="off";
                        }
                        a.wide-only href={ (root) "openapi.json" } { "openapi.json" }
                        a.wide-only href={ (root) "console" } { "Console" }
                        a.narrow-only href={ (root) "docs#operations" } { "Index" }
                    }
                    (self.render_navigation(reference))
                    main #content { (self.body) }
                }
            }
        }
    }

    fn render_navigation(&self, reference: &ApiReference) -> Markup {
        let is_current = |operation: &Operation| operation.id == self.operation_id;
        html! {
            nav.wide-only aria-label="Operations" {
                a href={ (self.root) "docs" } { "Introduction" }
                @for resource in &reference.resources {
                    details open[resource.operations.iter().any(is_current)] {
                        summary { (resource.name) }
                        @for operation in &resource.operations {
                            a href={ (self.root) "docs/" (operation.id) }
                                aria-current=[is_current(operation).then_some("page")] {
                                (operation.summary)
                            }
                        }
                    }
                }
            }
        }
    }
}

/// The method and the path.
pub fn render_endpoint(operation: &Operation) -> Markup {
    html! {
        span.endpoint {
            b class=(operation.method) { (operation.method.to_uppercase()) } " "
            code { @for part in operation.path.split_inclusive('/') { (part) wbr; } }
        }
    }
}

/// A row of a list of operations. `folder` is the way to `/docs/`.
pub fn render_link(operation: &Operation, folder: &str) -> Markup {
    html! {
        a.operation id=(operation.id) href={ (folder) (operation.id) } {
            span { (operation.summary) } " " (render_endpoint(operation))
        }
    }
}

//! The first page: what holds for every call, and an index of operations and schemas.

use maud::{Markup, html};

use super::code::{code_panel, render_json};
use super::fields::{Direction, render_fields};
use super::layout::{DocsPage, render_link};
use super::reference::{ApiReference, SCHEMA_PAGE_PREFIX};
use super::render_prose;
use super::shape::Shape;
use crate::rest::json::entries;

const FIRST_CALL: &str = r#"export KEYWARD_URL=http://127.0.0.1:8081
export KEYWARD_ADMIN_TOKEN=$(cat keyward-data/admin-token)

curl "$KEYWARD_URL/v1/me" \
  -H "Authorization: Bearer $KEYWARD_ADMIN_TOKEN""#;

const AUTHENTICATION: [&str; 2] = [
    "Send a bearer token with each call. The admin token reaches everything, as does a \
     platform admin's JWT. Another person's JWT reaches their organization, and a secret key its \
     own workspace, as far as their permissions go. What is out of reach answers 404.",
    "The examples read this server's address from `KEYWARD_URL`, and your token from \
     `KEYWARD_ADMIN_TOKEN`, as the CLI does. Any of the three kinds of token can go there.",
];
const CONVENTIONS: [&str; 2] = [
    "Bodies are JSON, and timestamps are RFC 3339 in UTC. `PATCH` changes only the fields that it \
     names, and `PUT` replaces the whole resource. Once a write is answered, the gateway's next \
     request sees it.",
    "A list has `items` and `next_cursor`. Pass that as `cursor` for the next page, until it is \
     null. `limit` sets the size of a page. The examples show only the end of a long series \
     of days or hours.",
];
const ERRORS: &str = "A call that fails has a status of 4xx or 5xx, and this body, of the type \
    `application/problem+json`. Have your program branch on `code`, and show people the `reason`.";

pub fn page(reference: &ApiReference) -> DocsPage {
    let body = html! {
        h1 { "Keyward REST API" }
        p {
            "Manage workspaces, plans and keys, and read their usage and bills. Programs can read "
            "all of this, examples included, in " a href="openapi.json" { "openapi.json" } "."
        }
        (render_introduction(reference))
        #operations {
            @for resource in &reference.resources {
                section.resource {
                    div {
                        h2 id=(resource.name) { (resource.name) }
                        p { (render_prose(resource.description)) }
                    }
                    .operations {
                        @for operation in &resource.operations { (render_link(operation, "docs/")) }
                    }
                }
            }
        }
        h2 id="Schemas" { "Schemas" }
        p.schemas {
            @for (name, _) in entries(reference.schemas) {
                @let page = format!("{SCHEMA_PAGE_PREFIX}{name}");
                a id=(page) href={ "docs/" (page) } { (name) } " "
            }
        }
    };
    DocsPage::new("Introduction", body)
}

fn render_introduction(reference: &ApiReference) -> Markup {
    let problem = &reference.schemas["Problem"];
    let fields = Shape::new(problem, reference.schemas).fields;
    html! {
        .columns {
            .prose {
                h2 #authentication { "Authentication" }
                @for paragraph in AUTHENTICATION { p { (render_prose(paragraph)) } }
                h2 #conventions { "Requests and lists" }
                @for paragraph in CONVENTIONS { p { (render_prose(paragraph)) } }
            }
            .examples { (code_panel("Your first call", html! { (FIRST_CALL) })) }
        }
        .columns {
            .prose {
                h2 #errors { "Errors" }
                p { (render_prose(ERRORS)) }
                details {
                    summary { (fields.len()) " fields" }
                    (render_fields(&fields, Direction::Response, "error"))
                }
            }
            .examples { (code_panel("An error", render_json(&problem["examples"][0]))) }
        }
    }
}

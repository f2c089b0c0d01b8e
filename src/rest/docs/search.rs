//! Finds operations by their summaries, ids and paths, and by the names and values of their fields.

use maud::html;

use super::layout::{DocsPage, render_link};
use super::reference::{ApiReference, ApiResource, Operation};
use super::shape::Field;

/// Anybody can search, so the work that one query causes is bounded.
const MAX_QUERY_CHARS: usize = 100;
const MAX_WORDS: usize = 6;
const MAX_FIELDS_SHOWN: usize = 4;

struct Hit<'a> {
    operation: &'a Operation,
    /// How many of the words its summary lacks.
    words_not_in_summary: usize,
    /// The anchors of the fields that have the words which its heading lacks.
    fields: Vec<String>,
}

pub fn page(reference: &ApiReference, query: &str) -> DocsPage {
    let query: String = query.trim().chars().take(MAX_QUERY_CHARS).collect();
    let lower_case = query.to_lowercase();
    let words: Vec<&str> = lower_case.split_whitespace().take(MAX_WORDS).collect();
    let mut hits: Vec<Hit<'_>> = reference
        .operations()
        .filter_map(|(resource, operation)| match_words(resource, operation, &words))
        .collect();
    hits.sort_by_key(|hit| (!hit.fields.is_empty(), hit.words_not_in_summary));

    let body = html! {
        h1 { "Search" }
        p role="status" {
            @match hits.len() {
                0 => { "No operation matches" }
                1 => { "1 operation matches" }
                count => { (count) " operations match" }
            }
            " “" (query) "”."
        }
        @for hit in &hits {
            .hit {
                (render_link(hit.operation, "docs/"))
                @for anchor in hit.fields.iter().take(MAX_FIELDS_SHOWN) {
                    a.found href={ "docs/" (hit.operation.id) "#" (anchor) } { code { (anchor) } }
                }
            }
        }
    };
    DocsPage {
        query,
        ..DocsPage::new("Search", body)
    }
}

/// `None` unless each word is in the operation's heading or in one of its fields.
fn match_words<'a>(
    resource: &ApiResource,
    operation: &'a Operation,
    words: &[&str],
) -> Option<Hit<'a>> {
    let summary = operation.summary.to_lowercase();
    let heading = [
        resource.name,
        operation.id,
        operation.method,
        operation.path,
    ];
    let heading = heading.join(" ").to_lowercase();
    let mut hit = Hit {
        operation,
        words_not_in_summary: 0,
        fields: Vec::new(),
    };
    for word in words {
        if summary.contains(word) {
            continue;
        }
        hit.words_not_in_summary += 1;
        if heading.contains(word) || fits_template(operation.path, word) {
            continue;
        }
        let mut found = Vec::new();
        find_fields(&operation.query_parameters, word, "query", &mut found);
        for (part, shape) in [("body", &operation.body), ("response", &operation.response)] {
            if let Some(shape) = shape {
                find_fields(&shape.fields, word, part, &mut found);
            }
        }
        if found.is_empty() {
            return None;
        }
        hit.fields.append(&mut found);
    }
    Some(hit)
}

/// Whether a real path, such as `/v1/workspaces/acme`, is one of this template's.
fn fits_template(template: &str, path: &str) -> bool {
    let mut pairs = template.split('/').zip(path.split('/'));
    template.split('/').count() == path.split('/').count()
        && pairs.all(|(expected, given)| expected.starts_with('{') || expected == given)
}

fn find_fields(fields: &[Field], word: &str, parent: &str, anchors: &mut Vec<String>) {
    for field in fields {
        let anchor = format!("{parent}.{}", field.name);
        let has_value = field.shape.values.iter().any(|value| value.contains(word));
        if field.name.contains(word) || has_value {
            anchors.push(anchor);
        } else {
            find_fields(&field.shape.fields, word, &anchor, anchors);
        }
    }
}

//! The pages at `/docs`.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use url::{Position, Url};

use crate::api_examples::operations;
use crate::harness::console::between;
use crate::harness::{Browser, Client, Keyward, wait_until};

fn start() -> (Keyward, Client) {
    let keyward = Keyward::start("routes: []");
    let nobody = Client::new(keyward.addr("admin"));
    (keyward, nobody)
}

#[test]
fn links_lead_to_every_operation_and_schema_and_never_outside() {
    let (keyward, nobody) = start();
    let base = Url::parse(&keyward.admin_url()).unwrap();
    let mut seen = BTreeSet::from(["/docs".to_owned()]);
    let mut waiting = vec!["/docs".to_owned()];
    while let Some(path) = waiting.pop() {
        let response = nobody.get(&path).answers(200);
        if !response.body.starts_with("<!DOCTYPE") {
            continue;
        }
        let policy = response.header("content-security-policy").unwrap();
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe-"));
        let page = base.join(&path).unwrap();
        for attribute in [" href=\"", " src=\""] {
            for link in between(&response.body, attribute, "\"") {
                let url = page.join(link).unwrap();
                if url.scheme() == "data" || url.path() == "/console" {
                    continue;
                }
                assert_eq!(url.origin(), base.origin(), "{path}: {link}");
                let target = url[Position::BeforePath..Position::AfterQuery].to_owned();
                if seen.insert(target.clone()) {
                    waiting.push(target);
                }
            }
        }
    }

    let overview = nobody.get("/docs").answers(200).body;
    let document = nobody.get("/openapi.json").answers(200).body;
    let schemas = between(&document, "#/components/schemas/", "\"").into_iter();
    let schemas = schemas.map(|name| format!("schema-{name}"));
    let ids = operations(&keyward).into_iter().map(|found| found.id);
    for name in schemas.chain(ids) {
        assert!(seen.contains(&format!("/docs/{name}")), "{name}");
        assert!(overview.contains(&format!("id=\"{name}\"")), "{name}");
    }
    for missing in ["/docs/nothing", "/docs/schema-Nothing", "/docs/%ff"] {
        nobody.get(missing).answers(404);
    }
}

#[test]
fn every_resource_and_path_parameter_is_described() {
    let (keyward, nobody) = start();
    let document = nobody.get("/openapi.json").ok();
    let mut described: Vec<Value> = document["tags"].as_array().unwrap().clone();
    for operation in operations(&keyward) {
        let parameters = operation.spec["parameters"]
            .as_array()
            .into_iter()
            .flatten();
        described.extend(parameters.filter(|found| found["in"] == "path").cloned());
    }
    for item in described {
        assert!(item["description"].is_string(), "{item}");
    }
}

#[test]
fn an_operations_page_has_its_fields_in_place_and_an_example() {
    let (_keyward, nobody) = start();
    let page = nobody.get("/docs/createKey").answers(200).body;
    let field = |anchor: &str| between(&page, &format!("<li id=\"{anchor}\">"), "<li").concat();

    assert!(field("body.name").contains(">required<"));
    assert!(!field("body.type").contains(">required<"));
    assert!(field("body.type").contains("<code>secret</code> <code>publishable</code>"));
    assert!(field("body.permissions").contains(">list of strings<"));
    assert!(field("body.overrides.limits.hour").contains(">integer or null<"));
    assert!(field("response.created_at").contains(">timestamp<"));
    assert!(field("path.slug").contains("slug."));
    assert!(page.contains("curl -X POST &quot;$KEYWARD_URL/v1/workspaces/acme/keys&quot;"));
    assert!(page.contains("Response: 201") && page.contains("kw_sk_"));
}

#[test]
fn a_search_finds_operations_and_fields_and_keeps_its_text_as_text() {
    let (_keyward, nobody) = start();
    let search = |query: &str| nobody.get(&format!("/docs?q={query}")).answers(200).body;
    let found = |query| between(&search(query), "class=\"operation\" id=\"", "\"").join(" ");

    // Others have a field `rotated_from`, and come after it.
    assert!(found("ROTATE+key").starts_with("rotateKey listKeys"));
    assert_eq!(found("delete+/v1/plans"), "deletePlan");
    assert_eq!(found("/v1/workspaces/acme/keys"), "listKeys createKey");
    assert!(search("suspend").contains("href=\"docs/editWorkspace#body.status\""));
    assert!(search("overlap").contains("href=\"docs/rotateKey#body.overlap_seconds\""));
    let page = search("%22%3E%3Cmarquee%3E");
    assert!(page.contains("No operation matches") && !page.contains("<marquee"));
}

#[test]
fn a_reader_follows_an_old_anchor_searches_and_reads_on_a_phone() {
    let (keyward, _) = start();
    let browser = Browser::start();
    let open = |page: &str| browser.open(&format!("{}{page}", keyward.admin_url()));
    open("/docs#createKey");
    browser.at("Create a key");

    browser.run(
        "const field = document.querySelector('input');
         field.value = 'create key concurrent';
         field.dispatchEvent(new Event('input'));",
    );
    browser.at("Search");
    browser.click("body.overrides.limits.concurrent");
    browser.at("Create a key");
    wait_until("the field to be unfolded", || {
        let field = "document.getElementById('body.overrides.limits.concurrent')";
        browser.run(&format!("return {field}.checkVisibility()")) == true
    });

    browser.emulate_width(375);
    for page in ["/docs", "/docs?q=key", "/docs/applyManifest"] {
        open(page);
        let overflow = browser.run(
            "for (const fold of document.querySelectorAll('details')) fold.open = true;
             return document.documentElement.scrollWidth - document.documentElement.clientWidth",
        );
        assert_eq!(overflow, json!(0), "{page}");
    }
    assert_eq!(browser.console_errors(), [""; 0]);
}

//! A signed-in visitor of the console who has no browser: they follow links and send forms.

use std::collections::BTreeMap;

use url::form_urlencoded::Serializer;

use super::{Client, Keyward, Request, Response};

pub struct Visitor {
    client: Client,
    pub cookie: String,
}

pub fn send_form(client: &Client, path: &str, fields: &[(&str, &str)]) -> Request {
    client.request("POST", path).body(
        "application/x-www-form-urlencoded",
        Serializer::new(String::new()).extend_pairs(fields).finish(),
    )
}

/// The `Cookie` header that sends back what the response set.
pub fn cookies_of(response: &Response) -> String {
    let cookies: Vec<_> = response
        .all("set-cookie")
        .map(|cookie| cookie.split(';').next().unwrap())
        .collect();
    cookies.join("; ")
}

/// What stands between each `start` and the next `end`.
pub fn between<'a>(text: &'a str, start: &str, end: &str) -> Vec<&'a str> {
    text.split(start)
        .skip(1)
        .map(|rest| rest.split(end).next().unwrap())
        .collect()
}

impl Visitor {
    #[track_caller]
    pub fn sign_in(keyward: &Keyward, token: &str) -> Self {
        let client = Client::new(keyward.addr("admin"));
        let response = send_form(&client, "/console/sign-in", &[("token", token)]).answers(303);
        Self::with_cookies_of(keyward, &response)
    }

    pub fn with_cookies_of(keyward: &Keyward, response: &Response) -> Self {
        Self {
            client: Client::new(keyward.addr("admin")),
            cookie: cookies_of(response),
        }
    }

    /// The same session, on another replica.
    pub fn on(&self, keyward: &Keyward) -> Self {
        Self {
            client: Client::new(keyward.addr("admin")),
            cookie: self.cookie.clone(),
        }
    }

    pub fn get(&self, path: &str) -> Request {
        self.client.get(path).header("cookie", &self.cookie)
    }

    pub fn post(&self, path: &str, fields: &[(&str, &str)]) -> Request {
        send_form(&self.client, path, fields).header("cookie", &self.cookie)
    }

    /// Like [`Self::post`], for fields that were read from a page.
    pub fn post_owned(&self, path: &str, fields: &[(String, String)]) -> Request {
        let fields: Vec<_> = fields
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
            .collect();
        self.post(path, &fields)
    }

    /// Opens a page, and gives the request that its form would send with these fields changed. It
    /// is the form's own markup that is read, so a field that the page shows wrongly is sent
    /// wrongly.
    #[track_caller]
    pub fn form(&self, path: &str, changes: &[(&str, &str)]) -> impl Fn(&Self) -> Request + use<> {
        let mut fields = form_fields(&self.get(path).answers(200));
        fields.retain(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        fields.extend(
            changes
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_string())),
        );
        let path = path.to_owned();
        move |visitor| visitor.post_owned(&path, &fields)
    }

    #[track_caller]
    pub fn submit(&self, path: &str, changes: &[(&str, &str)]) -> Request {
        self.form(path, changes)(self)
    }

    /// Every page that links lead to from the front one, by address. Each link must work.
    #[track_caller]
    pub fn crawl(&self) -> BTreeMap<String, String> {
        let mut pages = BTreeMap::new();
        let mut waiting = vec!["/console".to_owned()];
        while let Some(address) = waiting.pop() {
            let response = self.get(&address).send();
            assert!(matches!(response.status, 200 | 303), "{response}");
            let links = between(&response.body, " href=\"", "\"")
                .into_iter()
                .chain(response.header("location"));
            for link in links
                .filter(|link| link.starts_with("/console"))
                .map(unescape)
            {
                if link != address && !pages.contains_key(&link) && !waiting.contains(&link) {
                    waiting.push(link);
                }
            }
            pages.insert(address, response.body);
        }
        pages
    }
}

fn unescape(text: &str) -> String {
    text.replace("&quot;", "\"")
        .replace("&lt;", "<")
        .replace("&gt;", ">")
        .replace("&amp;", "&")
}

/// The fields that a browser would send from the page's form.
pub fn form_fields(page: &Response) -> Vec<(String, String)> {
    let inputs = between(&page.body, "<input", ">");
    let textareas = between(&page.body, "<textarea", "</textarea>");
    let selects = between(&page.body, "<select", "</select>");

    let mut fields = Vec::new();
    fields.extend(inputs.into_iter().filter_map(input_field));
    fields.extend(textareas.into_iter().filter_map(textarea_field));
    fields.extend(selects.into_iter().filter_map(select_field));
    fields
}

fn input_field(tag: &str) -> Option<(String, String)> {
    let value = match attribute(tag, "type")?.as_str() {
        "checkbox" | "radio" if !tag.contains(" checked") => return None,
        "checkbox" => attribute(tag, "value").unwrap_or("on".into()),
        _ => attribute(tag, "value")?,
    };
    Some((attribute(tag, "name")?, value))
}

fn textarea_field(element: &str) -> Option<(String, String)> {
    let (tag, content) = element.split_once('>')?;
    Some((attribute(tag, "name")?, unescape(content)))
}

fn select_field(element: &str) -> Option<(String, String)> {
    let options = between(element, "<option", ">");
    let selected = options.iter().find(|option| option.ends_with(" selected"));
    let chosen = selected.or(options.first())?;
    Some((
        attribute(element, "name")?,
        attribute(chosen, "value").unwrap(),
    ))
}

/// An attribute of the tag that `element` starts with.
fn attribute(element: &str, name: &str) -> Option<String> {
    let tag = element.split('>').next()?;
    between(tag, &format!(" {name}=\""), "\"")
        .pop()
        .map(unescape)
}

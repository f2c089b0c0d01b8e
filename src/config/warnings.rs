//! Finds what is allowed in a config, and does not mean what its author most likely thinks.

use std::collections::HashSet;

use serde_json::Value;

use crate::model::form::{Issues, suggestion};
use crate::model::names::check_identifier;
use crate::model::placeholder::is_placeholder;
use crate::policy::route::{Access, Route};
use crate::policy::table::{RouteTable, Shadowing};
use crate::policy::{Policy, methods};

const PARAMETER_ADVICE: &str = "Write `{name}` for one segment, or `{*rest}` for the remainder.";

/// `keys` is the config's list as it was written, since a compiled key has only its digest.
pub fn check_static_keys(keys: &Value, warnings: &mut Issues) {
    for (index, key) in keys.as_array().into_iter().flatten().enumerate() {
        if key["token"].as_str().is_some_and(is_placeholder) {
            let reason = "This is a placeholder, and anybody can send it. To read a variable, use \
                          `token_env`.";
            warnings.invalid(&format!("keys[{index}].token"), reason);
        }
    }
}

pub fn check_limits_are_used(policy: &Policy, warnings: &mut Issues) {
    let of_routes = policy
        .routes
        .routes()
        .iter()
        .flat_map(|route| &route.limits);
    let used: HashSet<_> = of_routes.map(|limit| limit.id).collect();
    for (name, limit) in &policy.limits.0 {
        if !used.contains(&limit.id) {
            let reason = format!(
                "No route has this limit, so it counts nothing. Add `limit: {name}` to one."
            );
            warnings.invalid(&format!("limits.{name}"), reason);
        }
    }
}

pub fn check_meters(policy: &Policy, warnings: &mut Issues) {
    let routes = policy.routes.routes().iter();
    let used: HashSet<&str> = routes.filter_map(Route::meter_name).collect();
    for (name, meter) in &policy.meters.0 {
        if !used.contains(&**name) {
            let reason = format!(
                "No route has this meter, so it counts nothing. Add `meter: {name}` to one."
            );
            warnings.invalid(&format!("meters.{name}"), reason);
        }
        let catch_all = meter
            .weights
            .iter()
            .position(|weights| weights.pattern == "*");
        let reason = match catch_all {
            None if !meter.weights.is_empty() => {
                "Any other model is charged `reserve`, whatever it uses. End the list with `\"*\"`."
            }
            Some(index) if index + 1 < meter.weights.len() => {
                "The first pattern that fits applies, so those after `\"*\"` never do. Move it last."
            }
            _ => continue,
        };
        warnings.invalid(&format!("meters.{name}.weights"), reason);
    }
}

pub fn check_routes(table: &RouteTable, warnings: &mut Issues) {
    for (index, route) in table.routes().iter().enumerate() {
        warnings.within(&format!("routes[{index}]"), |warnings| {
            if let Some(shadowing) = table.find_shadowing(index) {
                warnings.add("invalid", describe_shadowing(table, route, &shadowing));
            }
            if let Some(reason) = path_warning(&route.template.text) {
                warnings.invalid("path", reason);
            }
            check_methods(route, warnings);
            check_fields(route, warnings);
        });
    }
}

fn describe_shadowing(table: &RouteTable, route: &Route, shadowing: &Shadowing<'_>) -> String {
    let mut lost = String::new();
    if let Some(partial) = shadowing.partial {
        if let Some(method) = partial.method {
            lost += &format!(" {method}");
        }
        if let Some(host) = partial.host {
            lost += &format!(" on {host}");
        }
    }
    let explanation = if shadowing.differs_in_case {
        "differs only in letter case, which makes those paths ambiguous. Move it above that \
         route, or respell one."
    } else {
        "comes first and takes those requests. Move it above that route."
    };
    let path = &route.template.text;
    let earlier = shadowing.earlier;
    let earlier_path = &table.routes()[earlier].template.text;
    format!("`{path}` never matches{lost}: routes[{earlier}] (`{earlier_path}`) {explanation}")
}

/// The warning for a path that is matched literally, and was probably meant as a pattern.
pub fn path_warning(path: &str) -> Option<String> {
    let translated: Vec<String> = path
        .split('/')
        .map(|segment| translate_parameter(segment).unwrap_or(segment.into()))
        .collect();
    let translated = translated.join("/");
    if translated != path {
        return Some(format!(
            "`{path}` matches only that very text. Did you mean `{translated}`?"
        ));
    }

    let regex_signs = [".+", "[0-9]", "[a-z", "[A-Z", "[^", "|"];
    if path.ends_with('$') || regex_signs.iter().any(|sign| path.contains(sign)) {
        return Some(format!(
            "`{path}` is not read as a regular expression. {PARAMETER_ADVICE}"
        ));
    }

    let is_wildcard = |segment: &str| matches!(segment, "..." | "%s" | "%d");
    if path.contains("(:") || path.split('/').any(is_wildcard) {
        return Some(format!(
            "`{path}` matches only that very text. {PARAMETER_ADVICE}"
        ));
    }

    let is_invisible = |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}');
    let trimmed = path.trim_end_matches(is_invisible);
    if trimmed != path {
        return Some(format!(
            "The path ends in a space. Did you mean `{trimmed}`?"
        ));
    }
    None
}

/// Our spelling of a segment that is a parameter to another router.
pub fn translate_parameter(segment: &str) -> Option<String> {
    let between = |open, close| segment.strip_prefix(open)?.strip_suffix(close);
    let name;
    let takes_rest;
    if let Some(parameter) = segment.strip_prefix(':') {
        // Express: `:id`, `:id(\d+)` or `:path+`.
        name = parameter.split(['(', '.', '+', '-', ':']).next()?;
        takes_rest = parameter.ends_with('+');
    } else if let Some(parameter) = segment.strip_prefix('$') {
        // Remix: `$userId`. OData's `$metadata` and `$count` are meant as they stand.
        if parameter != "id" && !parameter.ends_with("Id") && !parameter.ends_with("_id") {
            return None;
        }
        name = parameter;
        takes_rest = false;
    } else if let Some(parameter) = between('<', '>') {
        // Flask: `<int:id>` or `<path:file>`.
        name = parameter.rsplit(':').next()?;
        takes_rest = parameter.starts_with("path:");
    } else {
        // Next.js: `[id]` or `[...slug]`.
        let parameter = between('[', ']')?.trim_matches(['[', ']']);
        name = parameter.trim_start_matches("...");
        takes_rest = parameter.starts_with("...");
    }
    if !name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        || check_identifier(name, 64, "_").is_err()
    {
        return None;
    }
    let star = if takes_rest { "*" } else { "" };
    Some(format!("{{{star}{name}}}"))
}

fn check_methods(route: &Route, warnings: &mut Issues) {
    for method in &route.methods {
        if !methods::is_known(method) {
            let reason = format!("`{method}` is no HTTP method.{}", method_advice(method));
            warnings.invalid("methods", reason);
        }
    }
}

fn method_advice(method: &str) -> String {
    match method.to_ascii_uppercase().as_str() {
        "ANY" | "ALL" => " To match any method, leave `methods` out.".into(),
        "READ" | "LIST" => " Did you mean `GET`?".into(),
        "WRITE" | "CREATE" => " Did you mean `POST`?".into(),
        "REMOVE" | "DESTROY" => " Did you mean `DELETE`?".into(),
        upper => {
            // `suggestion` misses two swapped letters in a word this short.
            let is_near = |known: &&str| strsim::damerau_levenshtein(upper, known) == 1;
            match methods::COMMON.into_iter().find(is_near) {
                Some(near) => format!(" Did you mean `{near}`?"),
                None => suggestion(method, &methods::COMMON),
            }
        }
    }
}

fn check_fields(route: &Route, warnings: &mut Issues) {
    if route.live && route.use_cases.is_empty() {
        warnings.add(
            "invalid",
            "This live route has no `use_case`, so every key that passes may stream.",
        );
    }
    if route.cacheable && route.profile_kind().is_some() {
        warnings.invalid(
            "cacheable",
            "A cache would give an unshaped response to keys whose profile hides part of it.",
        );
    }
    if route.access != Access::Key && route.cost > 1 {
        warnings.invalid(
            "cost",
            "Only routes with `access: key` use quota, so this costs nothing.",
        );
    }
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    fn warnings(routes: &str) -> Vec<String> {
        let config = Config::from_yaml(&format!("routes: [{routes}]")).unwrap();
        config
            .warnings
            .into_iter()
            .map(|warning| warning.text)
            .collect()
    }

    #[test]
    fn a_route_that_an_earlier_one_covers_is_named_with_it() {
        for (routes, expected) in [
            (
                "{path: '/a/{x}'}, {path: /a/b}",
                "`/a/b` never matches: routes[0] (`/a/{x}`)",
            ),
            (
                "{path: '/a/{x}'}, {path: '/a/{x}:cancel'}",
                "`/a/{x}:cancel` never matches: routes[0]",
            ),
            (
                "{path: '/a/{x}.gz'}, {path: '/a/{x}.tar.gz'}",
                "never matches: routes[0]",
            ),
            (
                "{path: '/a/{x}.json'}, {path: /a/b.json}",
                "never matches: routes[0]",
            ),
            (
                "{path: '/a/{x}'}, {path: '/a/{y}/'}",
                "`/a/{y}/` never matches: routes[0]",
            ),
            (
                "{path: '/a/{*r}'}, {path: /a}",
                "`/a` never matches: routes[0]",
            ),
            (
                "{path: '/{x}/{*r}'}, {path: '/a/{*r}'}",
                "never matches: routes[0]",
            ),
            (
                "{path: /a, methods: GET}, {path: /a, methods: head}",
                "never matches: routes[0]",
            ),
            (
                "{path: /a, methods: GET}, {path: /a, methods: PUT}, \
                 {path: /a, methods: [PUT, GET]}",
                "matches: routes[1]",
            ),
            (
                "{path: /a, methods: GET}, {path: /a, methods: [PUT, GET]}",
                "never matches GET: routes[0]",
            ),
            (
                "{path: /a, hosts: '*.x.test'}, {path: /a, hosts: [A.x.test, '*.b.x.test']}",
                "never matches: routes[0]",
            ),
            (
                "{path: /a, hosts: x.test}, {path: /a, hosts: [y.test, x.test]}",
                "never matches on x.test: routes[0]",
            ),
            (
                "{path: '/admin/{*r}'}, {path: /Admin/x, cost: 2}",
                "differs only in letter case",
            ),
        ] {
            let found = warnings(routes);
            assert!(
                found.len() == 1 && found[0].contains(expected),
                "{routes}: {found:?}"
            );
        }
    }

    #[test]
    fn an_exception_above_a_general_route_is_no_mistake() {
        for routes in [
            "{path: /a/b}, {path: '/a/{x}'}, {path: '/a/{*r}'}, {path: '/{*r}'}",
            "{path: '/a/{x}'}, {path: /a}, {path: /a/b/c}",
            "{path: '/a/{x}:cancel'}, {path: '/a/{x}.json'}, {path: /a/.json}, \
             {path: '/a/{org:any}'}",
            "{path: '/{*r}', methods: OPTIONS}, {path: /a}",
            "{path: /a, methods: HEAD}, {path: /a, methods: GET}",
            "{path: '/{*r}', hosts: x.test}, {path: /a}",
            "{path: /a, hosts: '*.x.test'}, {path: /a, hosts: x.test}",
            "{path: /a, hosts: x.test}, {path: /a, hosts: '*.x.test'}",
            "{path: '/jobs:run', methods: [purge, PROPFIND]}, {path: '/$metadata'}, \
             {path: '/Items(1)'}",
        ] {
            assert_eq!(warnings(routes), [""; 0], "{routes}");
        }
    }

    #[test]
    fn a_variable_in_place_of_a_static_token_is_not_expanded() {
        let config =
            Config::from_yaml("keys: [{id: a, workspace: w, token: '${DEPLOY_KEY}'}]").unwrap();
        assert!(
            config.warnings[0]
                .text
                .starts_with("keys[0].token: This is a placeholder")
        );
    }

    #[test]
    fn another_routers_spelling_is_told_ours() {
        for (route, expected) in [
            ("{path: '/things/:id'}", "Did you mean `/things/{id}`?"),
            (
                "{path: '/a/<int:id>/<path:file>'}",
                "Did you mean `/a/{id}/{*file}`?",
            ),
            (
                "{path: '/a/[id]/[...slug]'}",
                "Did you mean `/a/{id}/{*slug}`?",
            ),
            ("{path: '/a/[0-9]+'}", "regular expression"),
            ("{path: '/a/$userId'}", "Did you mean `/a/{userId}`?"),
            ("{path: '/a/...'}", "`{*rest}` for the remainder"),
            ("{path: '/a '}", "Did you mean `/a`?"),
            ("{path: /a, methods: GETT}", "Did you mean `GET`?"),
            ("{path: /a, methods: [GET, PTU]}", "Did you mean `PUT`?"),
            ("{path: /a, methods: del}", "Did you mean `DELETE`?"),
            ("{path: /a, methods: ANY}", "leave `methods` out"),
            ("{path: /a, access: public, cost: 5}", "costs nothing"),
            (
                "{path: /a, data_type: playerStats, cacheable: true}",
                "unshaped response",
            ),
        ] {
            let found = warnings(route);
            assert!(
                found.len() == 1 && found[0].contains(expected),
                "{route}: {found:?}"
            );
        }
    }
}

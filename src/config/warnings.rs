//! Finds what is allowed in a config, and does not mean what its author most likely thinks.

use serde_json::Value;

use crate::model::form::{Issues, suggestion};
use crate::model::names::check_identifier;
use crate::model::placeholder::is_placeholder;
use crate::policy::methods;
use crate::policy::route::{Access, Route};
use crate::policy::table::{RouteTable, Shadowing};

const PARAMETERS: &str = "Write `{name}` for one segment, or `{*rest}` for the remainder.";

/// `keys` is the config's list as it was written.
pub fn check_static_keys(keys: &Value, warnings: &mut Issues) {
    for (index, key) in keys.as_array().into_iter().flatten().enumerate() {
        if key["token"].as_str().is_some_and(is_placeholder) {
            let reason = "This is a placeholder, and anybody can send it. To read a variable, use `token_env`.";
            warnings.invalid(&format!("keys[{index}].token"), reason);
        }
    }
}

pub fn check_routes(table: &RouteTable, warnings: &mut Issues) {
    for (index, route) in table.routes().iter().enumerate() {
        warnings.within(&format!("routes[{index}]"), |warnings| {
            if let Some(shadowing) = table.find_shadowing(index) {
                warnings.add(
                    "invalid",
                    describe_shadowing(route, &table.routes()[shadowing.by], &shadowing),
                );
            }
            check_path(&route.template.text, warnings);
            for method in route
                .methods
                .iter()
                .filter(|method| !methods::is_known(method))
            {
                warnings.invalid(
                    "methods",
                    format!("`{method}` is no HTTP method.{}", method_advice(method)),
                );
            }
            check_fields(route, warnings);
        });
    }
}

fn describe_shadowing(route: &Route, earlier: &Route, shadowing: &Shadowing<'_>) -> String {
    let lost = match shadowing.only {
        None => String::new(),
        Some((Some(method), Some(host))) => format!(" {method} on {host}"),
        Some((Some(method), None)) => format!(" {method}"),
        Some((None, host)) => format!(" on {}", host.unwrap_or_default()),
    };
    let (cause, advice) = if shadowing.by_case {
        (
            "differs only in letter case, which makes those paths ambiguous",
            "Move it above that route, or respell one.",
        )
    } else {
        (
            "comes first and takes those requests",
            "Move it above that route.",
        )
    };
    let path = &route.template.text;
    format!(
        "`{path}` never matches{lost}: routes[{}] (`{}`) {cause}. {advice}",
        shadowing.by, earlier.template.text
    )
}

fn check_path(path: &str, warnings: &mut Issues) {
    let meant: Vec<String> = path
        .split('/')
        .map(|part| foreign_parameter(part).unwrap_or(part.into()))
        .collect();
    let meant = meant.join("/");
    let is_invisible = |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}');
    let regex_signs = [".+", "[0-9]", "[a-z", "[A-Z", "[^", "|"];
    if meant != path {
        warnings.invalid(
            "path",
            format!("`{path}` matches only that very text. Did you mean `{meant}`?"),
        );
    } else if path.ends_with('$') || regex_signs.iter().any(|sign| path.contains(sign)) {
        warnings.invalid(
            "path",
            format!("`{path}` is not read as a regular expression. {PARAMETERS}"),
        );
    } else if path.contains("(:")
        || path
            .split('/')
            .any(|part| matches!(part, "..." | "%s" | "%d"))
    {
        warnings.invalid(
            "path",
            format!("`{path}` matches only that very text. {PARAMETERS}"),
        );
    } else if path.ends_with(is_invisible) {
        warnings.invalid(
            "path",
            format!(
                "The path ends in a space. Did you mean `{}`?",
                path.trim_end_matches(is_invisible)
            ),
        );
    }
}

/// Our spelling of a parameter as Express, Remix, Flask or Next.js writes it.
fn foreign_parameter(segment: &str) -> Option<String> {
    let inside = |open, close| segment.strip_prefix(open)?.strip_suffix(close);
    let (name, takes_rest) = if let Some(name) = segment.strip_prefix(':') {
        (
            name.split(['(', '.', '+', '-', ':']).next()?,
            name.ends_with('+'),
        )
    } else if let Some(name) = segment.strip_prefix('$') {
        // OData's `$metadata` and `$count` are meant as they stand.
        (
            Some(name)
                .filter(|name| *name == "id" || name.ends_with("Id") || name.ends_with("_id"))?,
            false,
        )
    } else if let Some(inner) = inside('<', '>') {
        (inner.rsplit(':').next()?, inner.starts_with("path:"))
    } else {
        let inner = inside('[', ']')?.trim_matches(['[', ']']);
        (inner.trim_start_matches("..."), inner.starts_with("..."))
    };
    if !name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        || check_identifier(name, 64, "_").is_err()
    {
        return None;
    }
    Some(if takes_rest {
        format!("{{*{name}}}")
    } else {
        format!("{{{name}}}")
    })
}

fn method_advice(method: &str) -> String {
    match method.to_ascii_uppercase().as_str() {
        "ANY" | "ALL" => " To match any method, leave `methods` out.".into(),
        "READ" | "LIST" => " Did you mean `GET`?".into(),
        "WRITE" | "CREATE" => " Did you mean `POST`?".into(),
        "REMOVE" | "DESTROY" => " Did you mean `DELETE`?".into(),
        upper => {
            // Likeness by position misses two swapped letters in a word this short.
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
                "{path: /a, methods: GET}, {path: /a, methods: PUT}, {path: /a, methods: [PUT, GET]}",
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
            "{path: '/a/{x}:cancel'}, {path: '/a/{x}.json'}, {path: /a/.json}, {path: '/a/{org:any}'}",
            "{path: '/{*r}', methods: OPTIONS}, {path: /a}",
            "{path: /a, methods: HEAD}, {path: /a, methods: GET}",
            "{path: '/{*r}', hosts: x.test}, {path: /a}",
            "{path: /a, hosts: '*.x.test'}, {path: /a, hosts: x.test}",
            "{path: /a, hosts: x.test}, {path: /a, hosts: '*.x.test'}",
            "{path: '/jobs:run', methods: [purge, PROPFIND]}, {path: '/$metadata'}, {path: '/Items(1)'}",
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

//! The prose of the OpenAPI document that no type's doc comment can hold.

/// Each tag of `routes/` and its description, in the order in which a newcomer needs them.
pub const TAGS: &[(&str, &str)] = &[
    (
        "Workspaces",
        "A workspace is one customer of your API. It owns keys, and is on a plan.",
    ),
    (
        "Keys",
        "What a caller sends to the gateway. These calls need the permission `keys:manage`.",
    ),
    (
        "Plans",
        "The limits and prices that a workspace gets. Only the admin token writes them.",
    ),
    (
        "Usage",
        "Reports, the request log, bills and statements. Reading a workspace's needs the \
         permission `analytics:read`.",
    ),
    ("Overview", "What a dashboard shows across workspaces."),
    ("Credits", "Prepaid balances, which requests use up."),
    (
        "Organizations",
        "Groups of workspaces that the same people manage. Only the admin token writes them.",
    ),
    (
        "Roles",
        "Named sets of permissions, for keys and for people.",
    ),
    (
        "Subscribers",
        "A workspace's own customers, whose keys share a quota.",
    ),
    (
        "Sites",
        "Public ids, such as a website's, to which a request can be bound.",
    ),
    (
        "Profiles",
        "Which records and fields of a response a key may see.",
    ),
    (
        "Webhooks",
        "The events that were sent to the config's receivers. For the admin token only.",
    ),
    (
        "Platform",
        "The caller, the gateway's routes, the audit log, and all settings as one document.",
    ),
];

/// `None` for an operation whose summary says it all.
pub fn describe_operation(id: &str) -> Option<&'static str> {
    let description = match id {
        "createKey" => {
            "The answer has the secret in `key`. Keyward stores only its hash, so it cannot be \
             shown again. A caller can give a key no permission that they lack themselves."
        }
        "listKeys" => "Newest first, and without their secrets.",
        "rotateKey" => {
            "Gives the key a new secret, and keeps its id and its quota. The old secret stops \
             working at once, or after `overlap_seconds`. A subscriber's key gets a new id \
             instead."
        }
        "endPreviousSecret" => {
            "Ends a rotation's overlap now. Only the new secret works afterwards."
        }
        "revokeKey" => {
            "The gateway refuses the key from now on. It stays in the list, and can be restored."
        }
        "restoreKey" => "Undoes a revocation. If the secret has leaked, rotate the key first.",
        "revokeLeakedKey" => {
            "Finds a key by its secret, in any workspace in your reach, and revokes it."
        }
        "importKeys" => {
            "Takes over keys that another system issued, by their SHA-256 hashes. Either all of \
             them are stored, or none."
        }
        "getKeyQuota" => {
            "Each limit that applies to the key, with what is used of it and when it resets."
        }
        "explainRequest" => {
            "Runs the gateway's checks on a request that you describe, and says which one refuses \
             it. It uses no quota."
        }
        "putPlan" => {
            "Creates the plan, or replaces all of it. A limit or a cap that you leave out is \
             removed."
        }
        "deletePlan" => "Fails with `in_use` while anything is on the plan.",
        "putRole" => {
            "Creates the role, or replaces all of it. The built-in roles cannot be changed."
        }
        "putSubscriber" => "Creates the subscriber, or replaces all of it.",
        "deleteSubscriber" => "Also deletes the subscriber's keys.",
        "deleteWorkspace" => {
            "Ends its keys and erases its data. Its bills and statements are kept."
        }
        "grantCredits" => {
            "The first grant makes its holder prepaid: when the balance is used up, their \
             requests get 402. A repeat with the same `idempotency_key` grants nothing more."
        }
        "endGrant" => "The grant expires now. The holder's other grants stay.",
        "removeBalance" => {
            "The holder is no longer prepaid. What was left is lost, and a debt is forgiven."
        }
        "getBill" => {
            "A month's requests and billable units, without prices. A statement has those."
        }
        "getStatement" => "What the workspace owes for a month, at its plan's prices.",
        "listDeadLetters" => {
            "Batches of usage that could not be stored. They are in no report or bill until a \
             retry stores them."
        }
        "setDefaultProfile" => "The profile then applies to the workspace's keys that name none.",
        "applyManifest" => {
            "Makes the plans, organizations and workspaces in the body so, in one transaction. \
             With `dry_run`, it only reports what would change."
        }
        _ => return None,
    };
    Some(description)
}

/// A parameter names an item of the collection that precedes it in the path.
pub fn describe_parameter(path: &str, name: &str) -> Option<&'static str> {
    let (before, _) = path.split_once(&format!("/{{{name}}}"))?;
    let description = match before.rsplit('/').next()? {
        "workspaces" => "The workspace's slug.",
        "orgs" => "The organization's slug.",
        "plans" => "The plan's name.",
        "roles" => "The role's name.",
        "keys" => "The key's `id`, which is not its secret.",
        "sites" => "The site's id.",
        "subscribers" => "Your own id for the subscriber.",
        "grants" => "The grant's `id`.",
        "deliveries" => "The delivery's `id`.",
        "profiles" => "`historical` for JSON responses, or `live` for streams of events.",
        "{kind}" => "The profile's `id`.",
        _ => return None,
    };
    Some(description)
}

# Game data. A studio's partners and players hold read-only keys, and a profile decides what each key sees.
#
# Set it up through the REST API. `<Broadcast>` stands for the id of the profile with that name.
#
#   POST /v1/workspaces {"slug": "acme", "name": "Acme"}
#   POST /v1/workspaces/acme/profiles/live {"name": "Broadcast", "profile": {"version": 1, "enabled": true,
#     "visibilityByType": {"sessionLogins": "none"}, "identityRedaction": {"playerId": true},
#     "overrides": {"denyEventKeys": ["chat"]}}}
#   POST /v1/workspaces/acme/keys {"name": "broadcaster", "use_cases": {"live_events": true},
#     "live_profile": "<Broadcast>"}
#   PUT /v1/workspaces/acme/subscribers/coach-7 {}
#   POST /v1/workspaces/acme/keys {"name": "coach", "subscriber": "coach-7", "historical_profile": "team"}

strict: true

auth:
  # A browser's EventSource cannot set headers.
  query_param: api_key

key_formats:
  secret: sk_live_

# A key that manages others needs `"read_only": false`.
key_defaults:
  read_only: true

# Whether a key has each, unless it says otherwise.
use_cases:
  data_api: true
  live_events: false

profiles:
  # Under the profile `team`, these are shown whole, and the rest only for the viewer's own team.
  aggregate_types: [matchList, matchDetail, leaderboards]
  # The studio's login, whose tokens in `X-Viewer-Token` say who is looking.
  viewer: {jwks_url: "https://id.example.com/jwks", issuer: "https://id.example.com", audience: game-data}

routes:
  - {path: /matches, use_case: data_api, data_type: matchList, records: /items}
  # A match is for everybody, and the players in it are not.
  - path: "/matches/{id}"
    use_case: data_api
    data_type: matchDetail
    nested: {"/players": matchPlayers}
  - {path: "/players/{id}/stats", use_case: data_api, data_type: playerStats}
  - {path: /leaderboards, use_case: data_api, data_type: leaderboards}
  - {path: /live, use_case: live_events, live: true}

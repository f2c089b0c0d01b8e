# Game data. A studio gives read-only keys to partners and players, and a data profile decides which records and
# fields each key sees. See ../profiles.md.
#
# These REST calls make two keys. A broadcaster gets live events without logins, chat or player ids. A coach gets
# the records of their own team. `<Broadcast>` stands for the id of the profile with that name.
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
  # A browser's EventSource cannot set headers, so it sends its key in the query.
  query_param: api_key

key_formats:
  secret: sk_live_

# New keys are read-only. Make a key that manages others with `"read_only": false`.
key_defaults:
  read_only: true

# Every key may use the data API. Live events must be switched on for each key.
use_cases:
  data_api: true
  live_events: false

profiles:
  # The built-in profile `team` shows these types in full. Of the rest, a viewer sees only their own or their team's.
  aggregate_types: [matchList, matchDetail, leaderboards]
  # The studio's login, whose tokens in `X-Viewer-Token` say who is looking.
  viewer: {jwks_url: "https://id.example.com/jwks", issuer: "https://id.example.com", audience: game-data}

routes:
  - {path: /matches, use_case: data_api, data_type: matchList, records: /items}
  # Everybody may see a match. The players inside it are filtered by the rules for their own type.
  - path: "/matches/{id}"
    use_case: data_api
    data_type: matchDetail
    nested: {"/players": matchPlayers}
  - {path: "/players/{id}/stats", use_case: data_api, data_type: playerStats}
  - {path: /leaderboards, use_case: data_api, data_type: leaderboards}
  - {path: /live, use_case: live_events, live: true}

# A blog platform. Servers hold `ls_` keys. Pages embed `pk_` keys, which read only, and only from their own domains.
#
# Set it up through the REST API:
#
#   POST /v1/workspaces {"slug": "acme", "name": "Acme"}
#   POST /v1/workspaces/acme/keys {"name": "editor", "permissions": ["blog:posts.write", "media:files.read"]}
#   POST /v1/workspaces/acme/keys {"name": "website", "type": "publishable", "permissions": ["blog:posts.read"],
#     "allowed_origins": ["https://blog.example.com"]}

strict: true

auth:
  # A domain lock takes only `Origin`, which browsers send on every call to another domain.
  referer_fallback: false

key_formats:
  secret: ls_
  publishable: pk_

routes:
  # The platform's own admin pages have a login. A key is refused there.
  - {path: "/admin/{*rest}", access: session}

  # An exception stands above its service's general route.
  - {path: "/blog/posts/{id}:publish", methods: POST, permission: "blog:posts.publish"}

  # Any permission under the service reads. A write takes one that does not end in `.read`.
  - {path: "/blog/{*rest}", service: blog}
  - {path: "/media/{*rest}", service: media}

# A blog platform with two kinds of key. Customers' servers hold secret keys, which begin with `ls_`. Their web pages
# hold publishable keys, which begin with `pk_`. Those can only read, and only from the customer's own website.
# See ../gateway.md.
#
# Make a customer, and a key of each kind, through the REST API:
#
#   POST /v1/workspaces {"slug": "acme", "name": "Acme"}
#   POST /v1/workspaces/acme/keys {"name": "editor", "permissions": ["blog:posts.write", "media:files.read"]}
#   POST /v1/workspaces/acme/keys {"name": "website", "type": "publishable", "permissions": ["blog:posts.read"],
#     "allowed_origins": ["https://blog.example.com"]}

strict: true

auth:
  # Check `allowed_origins` against `Origin` alone, and not `Referer`. Browsers send it when a script calls another domain.
  referer_fallback: false

key_formats:
  secret: ls_
  publishable: pk_

routes:
  # The platform's own admin pages have their own login, so a key is refused there.
  - {path: "/admin/{*rest}", access: session}

  # The first match wins, so this exception comes before the general route for /blog.
  - {path: "/blog/posts/{id}:publish", methods: POST, permission: "blog:posts.publish"}

  # Any permission that begins with `blog:` may read /blog. Writing needs one that does not end in `.read`.
  - {path: "/blog/{*rest}", service: blog}
  - {path: "/media/{*rest}", service: media}

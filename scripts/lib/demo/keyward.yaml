# The API that scripts/demo protects.
routes:
  - {path: /health, access: public}
  - {path: "/posts/{*rest}", methods: [GET], permission: "blog:posts.read"}
  - {path: "/posts/{*rest}", permission: "blog:posts.write"}
  - {path: /comments, data_type: comment}
  - {path: /v1/chat/completions, meter: tokens, limit: budget}
meters:
  tokens: {from: openai, reserve: 1000}
limits:
  budget: {meter: tokens, limits: {day: 2000}}
profiles:
  historical: {types: [comment], redactable_fields: [author, email]}

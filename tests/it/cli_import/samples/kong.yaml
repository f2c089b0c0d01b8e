_format_version: "3.0"
_workspace: shop
_plugin_configs:
  office:
    allow: [192.0.2.0/24]
consumer_groups:
- name: gold
  plugins:
  - name: rate-limiting-advanced
    config:
      limit: [30, 200]
      window_size: [60, 900]
      window_type: fixed
consumers:
- username: alice
  custom_id: "4711"
  tags: [partner]
  acls:
  - group: admin
  keyauth_credentials:
  - key: secret-of-alice
  plugins:
  - name: ip-restriction
    _config: office
    config:
      deny: [192.0.2.7]
  - name: rate-limiting
    config:
      minute: 5
      hour: null
      year: 9000
- username: bob
  groups:
  - name: gold
  keyauth_credentials:
  - key: secret-of-bob
  basicauth_credentials:
  - username: bob
    password: secret-password
- username: carol
  keyauth_credentials:
  - key: secret-of-carol
- username: dave
keyauth_credentials:
- consumer: dave
  key: secret-of-dave
  ttl: 4102444800
plugins:
- name: rate-limiting
  config:
    hour: 100
    limit_by: credential
- name: request-termination
  consumer: carol
- name: request-termination
  consumer: bob
  enabled: false
- name: ip-restriction
  consumer: dave
  route: refunds
  config:
    allow: [10.0.0.1]
services:
- name: orders
  url: http://orders.internal
  plugins:
  - name: key-auth
  routes:
  - name: refunds
    paths: [/refunds]
    plugins:
    - name: acl
      config:
        allow: [admin]

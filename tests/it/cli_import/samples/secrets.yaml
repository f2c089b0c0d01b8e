apiVersion: v1
kind: Secret
metadata:
  name: friend
  namespace: shop
  labels:
    authorino.kuadrant.io/managed-by: authorino
    group: friends
type: Opaque
data:
  api_key: c2VjcmV0LW9mLWZyaWVuZAo=
---
apiVersion: v1
kind: List
items:
- apiVersion: v1
  kind: Secret
  metadata:
    name: clients
    namespace: shop
  data:
    mobile: c2VjcmV0LW9mLW1vYmlsZQ==
    web: c2VjcmV0LXJlcGxhY2Vk
  stringData:
    web: secret-of-web
- apiVersion: v1
  kind: Secret
  metadata:
    name: more-clients
    namespace: shop
  stringData:
    web: secret-shadowed
- apiVersion: v1
  kind: Secret
  metadata:
    name: mail-provider
    namespace: shop
  stringData:
    api_key: secret-outgoing
- apiVersion: v1
  kind: Secret
  metadata:
    name: certificate
    namespace: shop
  type: kubernetes.io/tls
  data:
    tls.key: c2VjcmV0LXByaXZhdGU=
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: keys
  namespace: shop
spec:
  apiKeyAuth:
    credentialRefs:
    - name: clients
    - name: more-clients

# A waypoint ignores a resource that has a selector.
apiVersion: builtin
kind: PatchTransformer
metadata: {name: target-the-waypoint}
target: {labelSelector: keyward-role=wiring}
patch: |
  - {op: remove, path: /spec/selector}
  - {op: add, path: /spec/targetRefs, value: [{group: gateway.networking.k8s.io, kind: Gateway, name: waypoint}]}

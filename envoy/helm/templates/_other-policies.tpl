{{/* Finds the policies that the guard would clash with. A template that answers a question is empty for no. */}}

{{/* Takes a Kubernetes label selector and labels. Either may be nil. */}}
{{- define "keyward.selects" -}}
{{- $selector := first . | default dict }}
{{- $labels := last . | default dict }}
{{- $matches := true }}
{{- range $key, $value := $selector.matchLabels }}
  {{- $matches = and $matches (hasKey $labels $key) (eq (get $labels $key) $value) }}
{{- end }}
{{- range $selector.matchExpressions }}
  {{- $exists := hasKey $labels .key }}
  {{- $isIn := and $exists (has (get $labels .key) (.values | default list)) }}
  {{- $byOperator := dict "In" $isIn "NotIn" (not $isIn) "Exists" $exists "DoesNotExist" (not $exists) }}
  {{- $matches = and $matches (get $byOperator .operator) }}
{{- end }}
{{- if $matches }}yes{{ end }}
{{- end }}

{{/* Takes the root and the Gateway. */}}
{{- define "keyward.checkSecurityPolicies" -}}
{{- $own := include "keyward.name" (first .) }}
{{- $gateway := (last .).metadata }}
{{- range $policy := (lookup "gateway.envoyproxy.io/v1alpha1" "SecurityPolicy" "" "").items }}
  {{- $namespace := .metadata.namespace }}
  {{- $id := printf "%s in the namespace %s" .metadata.name $namespace }}
  {{- $isLocal := eq $namespace $gateway.namespace }}
  {{- if and $isLocal (eq .metadata.name $own) }}{{ continue }}{{ end }}

  {{- $isOnGateway := false }}
  {{- range append (.spec.targetRefs | default list) .spec.targetRef | compact }}
    {{- if and $isLocal (eq .kind "Gateway") (eq .name $gateway.name) }}
      {{- if not .sectionName }}
        {{- $isOnGateway = true }}
      {{- else if not $policy.spec.extAuth }}
        {{- fail (printf "The SecurityPolicy %s would replace the guard on the listener %s. Copy the guard's extAuth into it, or set guard.checks=false to leave that listener open." $id .sectionName) }}
      {{- end }}
    {{- end }}
  {{- end }}
  {{- range .spec.targetSelectors }}
    {{- if and (eq .kind "Gateway") (include "keyward.selects" (list . $gateway.labels)) }}
      {{- if include "keyward.selectorReaches" (list . $namespace $gateway) }}{{ $isOnGateway = true }}{{ end }}
    {{- end }}
  {{- end }}

  {{- if $isOnGateway }}
    {{- fail (printf "The Gateway already has the SecurityPolicy %s, and only the older of two holds. Copy its settings into envoyGateway.securityPolicy, upgrade with guard.checks=false, and then take it off the Gateway." $id) }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes one of a SecurityPolicy's targetSelectors, the policy's namespace and a Gateway's metadata. */}}
{{- define "keyward.selectorReaches" -}}
{{- $scope := (first .).namespaces | default dict }}
{{- $from := index . 1 }}
{{- $gateway := last . }}
{{- $isLocal := eq $from $gateway.namespace }}
{{- $isInScope := or $isLocal (eq $scope.from "All") }}
{{- if eq $scope.from "Selector" }}
  {{- $namespace := lookup "v1" "Namespace" "" $gateway.namespace }}
  {{- $isInScope = include "keyward.selects" (list $scope.selector $namespace.metadata.labels) }}
{{- end }}
{{- if and $isInScope $isLocal }}yes
{{- else if $isInScope }}
  {{- range $grant := (lookup "gateway.networking.k8s.io/v1beta1" "ReferenceGrant" $gateway.namespace "").items }}
    {{- if has (dict "group" "gateway.envoyproxy.io" "kind" "SecurityPolicy" "namespace" $from) $grant.spec.from }}
      {{- range $grant.spec.to }}
        {{- if and (eq .kind "Gateway") (eq (.name | default $gateway.name) $gateway.name) }}yes{{ end }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes the root, and the labels of each of the proxies' pods. */}}
{{- define "keyward.checkCustomPolicies" -}}
{{- $root := first . }}
{{- $labelsOfPods := last . }}
{{- $proxy := include "keyward.proxy" $root | fromYaml }}
{{- range $policy := (lookup "security.istio.io/v1" "AuthorizationPolicy" "" "").items }}
  {{- $provider := dig "spec" "provider" "name" "" $policy }}
  {{- if or (not $provider) (eq $provider (include "keyward.provider" $root)) }}{{ continue }}{{ end }}
  {{- /* The release's own policy may be in the namespace, or have the provider, that this upgrade leaves. */}}
  {{- $owner := .metadata.annotations | default dict }}
  {{- $isOwnName := eq (get $owner "meta.helm.sh/release-name") $root.Release.Name }}
  {{- $isOwnRelease := and $isOwnName (eq (get $owner "meta.helm.sh/release-namespace") $root.Release.Namespace) }}
  {{- if and $isOwnRelease (eq .metadata.name (include "keyward.name" $root)) }}{{ continue }}{{ end }}

  {{- range $labelsOfPods }}
    {{- if include "keyward.istioPolicyApplies" (dict "policy" $policy "proxy" $proxy "labels" . "rootNamespace" $root.Values.istio.rootNamespace) }}
      {{- fail (printf "The AuthorizationPolicy %s in the namespace %s gives these proxies the provider %s, and with a second Istio denies every request. Take it off them. If istiod has PILOT_ENABLE_MULTIPLE_CUSTOM_AUTHZ_PROVIDERS, set guard.checks=false." $policy.metadata.name $policy.metadata.namespace $provider) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes a dict of the policy, the proxy, one pod's labels and the mesh's rootNamespace. */}}
{{- define "keyward.istioPolicyApplies" -}}
{{- $spec := .policy.spec }}
{{- $namespace := .policy.metadata.namespace }}
{{- $isLocal := eq $namespace .proxy.namespace }}
{{- $isMeshWide := eq $namespace .rootNamespace }}
{{- $isWaypoint := eq .proxy.kind "istio-waypoint" }}
{{- $targets := $spec.targetRefs | default (compact (list $spec.targetRef)) }}
{{- /* A waypoint takes no policy by its labels. */}}
{{- if and (not $targets) (not $isWaypoint) (or $isLocal $isMeshWide) }}
  {{- include "keyward.selects" (list $spec.selector .labels) }}
{{- end }}
{{- range $targets }}
  {{- if eq .kind "Gateway" }}
    {{- if and $isLocal (eq .name (get $.labels "gateway.networking.k8s.io/gateway-name")) }}yes{{ end }}
  {{- else if eq .kind "GatewayClass" }}
    {{- if and $isWaypoint $isMeshWide (eq .name "istio-waypoint") }}yes{{ end }}
  {{- else if $isWaypoint }}
    {{- include "keyward.usesWaypoint" (list . $namespace $.proxy) }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes a reference to a Service or a ServiceEntry, its namespace, and the proxy. Its labels outrank its namespace's. */}}
{{- define "keyward.usesWaypoint" -}}
{{- $target := first . }}
{{- $namespace := index . 1 }}
{{- $proxy := last . }}
{{- $version := ternary "v1" "networking.istio.io/v1" (eq $target.kind "Service") }}
{{- with lookup $version $target.kind $namespace $target.name }}
  {{- $labels := .metadata.labels | default dict }}
  {{- if not (hasKey $labels "istio.io/use-waypoint") }}
    {{- $labels = (lookup "v1" "Namespace" "" $namespace).metadata.labels }}
  {{- end }}
  {{- $waypointNamespace := get $labels "istio.io/use-waypoint-namespace" | default $namespace }}
  {{- if and (eq (get $labels "istio.io/use-waypoint") $proxy.gateway) (eq $waypointNamespace $proxy.namespace) }}yes{{ end }}
{{- end }}
{{- end }}

apiVersion: v2
name: keyward
description: API keys, quotas and usage metering for anything behind Envoy or Istio
type: application
version: 0.2.0
appVersion: 0.2.0

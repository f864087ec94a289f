apiVersion: v2
name: hydra-operator
description: Runs Hydra, a federated repository for big scientific files over Named Data Networking
type: application
version: 0.2.0
appVersion: 0.2.0
# Older releases of Kubernetes lack sidecar containers or the preStop sleep hook, which the pods use.
kubeVersion: ">=1.30.0-0"
keywords: [ndn, storage, operator]

apiVersion: v2
name: hydra-operator
description: Runs Hydra, a federated repository for big scientific files over Named Data Networking
type: application
version: 0.2.0
appVersion: 0.2.0
# Pods use sidecar containers and the sleep hook.
kubeVersion: ">=1.30.0-0"
keywords: [ndn, storage, operator]

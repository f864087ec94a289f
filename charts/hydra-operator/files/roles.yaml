# Lets those who may edit or view a namespace do the same with its federations.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: hydra-federations-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [hydra.ndn.io]
    resources: [hydrafederations, hydrafederations/status]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: hydra-federations-edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [hydra.ndn.io]
    resources: [hydrafederations]
    verbs: [create, update, patch, delete, deletecollection]
---
# Nobody may grant a right that they lack, so an admin needs these in order to install an operator in the namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: hydra-federations-admin
  labels:
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [hydra.ndn.io]
    resources: [hydrafederations/status]
    verbs: [patch]
  - apiGroups: [hydra.ndn.io]
    resources: [hydrafederations/finalizers]
    verbs: [update]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]

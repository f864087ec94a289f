apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: hydrafederations.hydra.ndn.io
spec:
  group: hydra.ndn.io
  names:
    kind: HydraFederation
    plural: hydrafederations
    shortNames:
    - hydra
    singular: hydrafederation
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes
      name: Nodes
      type: string
    - jsonPath: .status.files
      name: Files
      type: integer
    - jsonPath: .status.filesShort
      name: Short
      type: integer
    - jsonPath: .status.endpoint
      name: Endpoint
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: The storage nodes of one site of a Hydra federation and, at the first site, its NOC.
        properties:
          spec:
            description: One site of a Hydra federation.
            properties:
              anchor:
                description: |-
                  Brings your own trust anchor: a Secret with `key.pem` and `cert`. Without it one is made, once.
                  First site only. Immutable.
                nullable: true
                properties:
                  secretName:
                    description: The name of the Secret.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                    x-kubernetes-validations:
                    - message: 'is immutable: a trust anchor is never replaced'
                      rule: self == oldSelf
                required:
                - secretName
                type: object
              announce:
                description: Prefixes whose files this site also serves, and registers at its uplinks, under their own names.
                items:
                  pattern: ^(/[-A-Za-z0-9._~%=+@]+)+$
                  type: string
                maxItems: 64
                type: array
              copies:
                default: 3
                description: Copies kept of each file. A site that joins takes this from the first site.
                format: int32
                maximum: 9.0
                minimum: 1.0
                type: integer
              dataPath:
                default: Direct
                description: Direct sends bulk data over the nodes' own faces where they connect; Forwarder never does.
                enum:
                - Direct
                - Forwarder
                type: string
              deletionPolicy:
                default: Retain
                description: Whether volumes and the trust anchor outlive this resource (Retain) or go with it (Delete).
                enum:
                - Retain
                - Delete
                type: string
              expose:
                default:
                  http: false
                  perNode: false
                  type: ClusterIP
                description: How clients and other campuses reach this site.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations for every exposed Service, such as a load balancer's settings.
                    type: object
                  directNodePort:
                    description: A fixed node port for the shared direct face.
                    format: int32
                    maximum: 65535
                    minimum: 1
                    nullable: true
                    type: integer
                  externalTrafficPolicy:
                    description: Local sends a connection only to hosts that run a node, which saves a hop. Unset, it is Cluster.
                    enum:
                    - Cluster
                    - Local
                    - null
                    nullable: true
                    type: string
                  host:
                    description: The host name or address to tell clients, in place of the one that Kubernetes reports.
                    nullable: true
                    pattern: ^[-A-Za-z0-9.:]+$
                    type: string
                  http:
                    default: false
                    description: Also exposes the nodes' HTTP port on the shared Service, status and metrics included. It asks for no login.
                    type: boolean
                  ingress:
                    description: Serves files, the JSON API and the dashboard through an Ingress. It asks for no login.
                    nullable: true
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations for the ingress controller.
                        type: object
                      className:
                        description: Its ingress class; unset, the cluster's default.
                        maxLength: 253
                        nullable: true
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                      host:
                        description: The host name that it answers to.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                      tls:
                        description: A TLS Secret with the host's certificate. Unset, it speaks plain HTTP.
                        nullable: true
                        properties:
                          secretName:
                            description: The name of the Secret.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                            type: string
                        required:
                        - secretName
                        type: object
                    required:
                    - host
                    type: object
                  ipFamilies:
                    description: IPv4, IPv6 or both, as in a Service. When the first changes, the Services are made again.
                    items:
                      enum:
                      - IPv4
                      - IPv6
                      type: string
                    maxItems: 2
                    type: array
                    x-kubernetes-validations:
                    - message: names a family twice
                      rule: size(self) < 2 || self[0] != self[1]
                  ipFamilyPolicy:
                    description: SingleStack, PreferDualStack or RequireDualStack, as in a Service.
                    enum:
                    - SingleStack
                    - PreferDualStack
                    - RequireDualStack
                    - null
                    nullable: true
                    type: string
                  loadBalancerClass:
                    description: Which balancer serves the Services. When it changes they are made again, and may get new addresses.
                    maxLength: 253
                    nullable: true
                    pattern: ^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                    type: string
                  nodePort:
                    description: A fixed node port for the shared face.
                    format: int32
                    maximum: 65535.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  perNode:
                    default: false
                    description: Also gives each node a Service of its own, so that bulk data from outside passes through no other node.
                    type: boolean
                  perNodeFirstPort:
                    description: |-
                      With perNode, gives each node's Service two ports of its own from this number up, in place of 6363 and
                      6364. Balancers that put every Service on the same addresses need that, such as the one in k3s.
                    format: int32
                    maximum: 32000
                    minimum: 1024
                    nullable: true
                    type: integer
                  sharedAnnotations:
                    additionalProperties:
                      type: string
                    description: Annotations for the shared Service alone, such as a fixed address or a DNS name.
                    type: object
                  sourceRanges:
                    description: Networks, in CIDR form, that a load balancer admits.
                    items:
                      maxLength: 43
                      type: string
                      x-kubernetes-validations:
                      - message: must be a network such as 192.0.2.0/24
                        rule: self.matches('^([0-9]{1,3}([.][0-9]{1,3}){3}|[0-9A-Fa-f.]*:[0-9A-Fa-f:.]*)/[0-9]{1,3}$')
                    maxItems: 64
                    type: array
                  type:
                    default: ClusterIP
                    description: 'The type of the Services: ClusterIP, NodePort or LoadBalancer.'
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                  udp:
                    description: 'Also serves NDN over UDP on the shared Service, on port 6363. It needs forwarder: NFD.'
                    type: boolean
                  webSocket:
                    description: Also serves NDN over WebSocket on the shared Service, on port 9696, and on the Ingress at /ws.
                    type: boolean
                type: object
                x-kubernetes-validations:
                - fieldPath: .nodePort
                  message: needs type NodePort or LoadBalancer
                  rule: '!has(self.nodePort) || self.type != ''ClusterIP'''
                - fieldPath: .sourceRanges
                  message: needs type LoadBalancer
                  rule: '!has(self.sourceRanges) || self.type == ''LoadBalancer'''
                - fieldPath: .directNodePort
                  message: needs type NodePort or LoadBalancer
                  rule: '!has(self.directNodePort) || self.type != ''ClusterIP'''
                - fieldPath: .externalTrafficPolicy
                  message: needs type NodePort or LoadBalancer
                  rule: '!has(self.externalTrafficPolicy) || self.type != ''ClusterIP'''
                - fieldPath: .loadBalancerClass
                  message: needs type LoadBalancer
                  rule: '!has(self.loadBalancerClass) || self.type == ''LoadBalancer'''
                - fieldPath: .perNodeFirstPort
                  message: needs perNode
                  rule: '!has(self.perNodeFirstPort) || self.perNode'
                - fieldPath: .ipFamilyPolicy
                  message: must be PreferDualStack or RequireDualStack for two ipFamilies
                  rule: '!has(self.ipFamilies) || size(self.ipFamilies) < 2 || self.?ipFamilyPolicy.orValue(''SingleStack'') != ''SingleStack'''
              forwarder:
                default: NFD
                description: 'The forwarder beside each node: NFD, or Builtin for `hydra forwarder`.'
                enum:
                - NFD
                - Builtin
                type: string
              hold:
                description: |-
                  Pods whose node or NOC stops and leaves its volume alone, so that kubectl exec can check, export or
                  restore it. A held pod is never restarted or replaced.
                items:
                  maxLength: 63
                  pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                  type: string
                maxItems: 16
                type: array
              image:
                description: The Hydra image. Unset, a new federation takes the operator's and keeps it when the operator is upgraded.
                nullable: true
                pattern: ^\S+$
                type: string
              imagePullPolicy:
                default: IfNotPresent
                description: When images are pulled.
                enum:
                - IfNotPresent
                - Always
                - Never
                type: string
              imagePullSecrets:
                description: Secrets with which images are pulled.
                items:
                  description: LocalObjectReference contains enough information to let you locate the referenced object inside the same namespace.
                  properties:
                    name:
                      description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                      type: string
                  required:
                  - name
                  type: object
                type: array
              join:
                description: |-
                  Joins another site's federation, with no NOC here: a Secret with the key `invitation`.
                  Cannot be added or removed later.
                nullable: true
                properties:
                  secretName:
                    description: The name of the Secret.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                required:
                - secretName
                type: object
              logLevel:
                default: Info
                description: How much nodes and the NOC log.
                enum:
                - Info
                - Debug
                - Warn
                - Error
                type: string
              noc:
                default:
                  scheduling: {}
                  storage:
                    size: 1Gi
                description: The pod that issues certificates and signs the policy. Unused at a site that joins.
                properties:
                  resources:
                    description: The container's resources. Unset, it asks for 10m of CPU and 32Mi of memory.
                    nullable: true
                    properties:
                      claims:
                        description: |-
                          Claims lists the names of resources, defined in spec.resourceClaims, that are used by this container.

                          This is an alpha field and requires enabling the DynamicResourceAllocation feature gate.

                          This field is immutable. It can only be set for containers.
                        items:
                          description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                          properties:
                            name:
                              description: Name must match the name of one entry in pod.spec.resourceClaims of the Pod where this field is used. It makes that resource available inside a container.
                              type: string
                            request:
                              description: Request is the name chosen for a request in the referenced claim. If empty, everything from the claim is made available, otherwise only the result of this request.
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: 'Limits describes the maximum amount of compute resources allowed. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                        type: object
                      requests:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: 'Requests describes the minimum amount of compute resources required. If Requests is omitted for a container, it defaults to Limits if that is explicitly specified, otherwise to an implementation-defined value. Requests cannot exceed Limits. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                        type: object
                    type: object
                  scheduling:
                    default: {}
                    description: Where the pod runs.
                    properties:
                      affinity:
                        description: Affinity and anti-affinity, as in a pod.
                        nullable: true
                        properties:
                          nodeAffinity:
                            properties:
                              preferredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    preference:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchFields:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                      type: object
                                    weight:
                                      format: int32
                                      type: integer
                                  required:
                                  - preference
                                  - weight
                                  type: object
                                type: array
                              requiredDuringSchedulingIgnoredDuringExecution:
                                properties:
                                  nodeSelectorTerms:
                                    items:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchFields:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                      type: object
                                    type: array
                                required:
                                - nodeSelectorTerms
                                type: object
                            type: object
                          podAffinity:
                            properties:
                              preferredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    podAffinityTerm:
                                      properties:
                                        labelSelector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        matchLabelKeys:
                                          items:
                                            type: string
                                          type: array
                                        mismatchLabelKeys:
                                          items:
                                            type: string
                                          type: array
                                        namespaceSelector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        namespaces:
                                          items:
                                            type: string
                                          type: array
                                        topologyKey:
                                          type: string
                                      required:
                                      - topologyKey
                                      type: object
                                    weight:
                                      format: int32
                                      type: integer
                                  required:
                                  - podAffinityTerm
                                  - weight
                                  type: object
                                type: array
                              requiredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    labelSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    namespaces:
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                type: array
                            type: object
                          podAntiAffinity:
                            properties:
                              preferredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    podAffinityTerm:
                                      properties:
                                        labelSelector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        matchLabelKeys:
                                          items:
                                            type: string
                                          type: array
                                        mismatchLabelKeys:
                                          items:
                                            type: string
                                          type: array
                                        namespaceSelector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        namespaces:
                                          items:
                                            type: string
                                          type: array
                                        topologyKey:
                                          type: string
                                      required:
                                      - topologyKey
                                      type: object
                                    weight:
                                      format: int32
                                      type: integer
                                  required:
                                  - podAffinityTerm
                                  - weight
                                  type: object
                                type: array
                              requiredDuringSchedulingIgnoredDuringExecution:
                                items:
                                  properties:
                                    labelSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    namespaces:
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                type: array
                            type: object
                        type: object
                      nodeSelector:
                        additionalProperties:
                          type: string
                        description: Labels that a host must have.
                        nullable: true
                        type: object
                      priorityClassName:
                        description: The pods' priority class.
                        nullable: true
                        type: string
                      tolerations:
                        description: Taints that the pods tolerate.
                        items:
                          description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                          properties:
                            effect:
                              description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                              type: string
                            key:
                              description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                              type: string
                            operator:
                              description: Operator represents a key's relationship to the value. Valid operators are Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category.
                              type: string
                            tolerationSeconds:
                              description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                              format: int64
                              type: integer
                            value:
                              description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                              type: string
                          type: object
                        nullable: true
                        type: array
                      topologySpreadConstraints:
                        description: Replaces the default, which spreads nodes over hosts and zones where it can.
                        items:
                          description: TopologySpreadConstraint specifies how to spread matching pods among the given topology.
                          properties:
                            labelSelector:
                              description: LabelSelector is used to find matching pods. Pods that match this label selector are counted to determine the number of pods in their corresponding topology domain.
                              properties:
                                matchExpressions:
                                  description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                  items:
                                    description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                    properties:
                                      key:
                                        description: key is the label key that the selector applies to.
                                        type: string
                                      operator:
                                        description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                        type: string
                                      values:
                                        description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                  type: object
                              type: object
                            matchLabelKeys:
                              description: |-
                                MatchLabelKeys is a set of pod label keys to select the pods over which spreading will be calculated. The keys are used to lookup values from the incoming pod labels, those key-value labels are ANDed with labelSelector to select the group of existing pods over which spreading will be calculated for the incoming pod. The same key is forbidden to exist in both MatchLabelKeys and LabelSelector. MatchLabelKeys cannot be set when LabelSelector isn't set. Keys that don't exist in the incoming pod labels will be ignored. A null or empty list means only match against labelSelector.

                                This is a beta field and requires the MatchLabelKeysInPodTopologySpread feature gate to be enabled (enabled by default).
                              items:
                                type: string
                              type: array
                            maxSkew:
                              description: 'MaxSkew describes the degree to which pods may be unevenly distributed. When `whenUnsatisfiable=DoNotSchedule`, it is the maximum permitted difference between the number of matching pods in the target topology and the global minimum. The global minimum is the minimum number of matching pods in an eligible domain or zero if the number of eligible domains is less than MinDomains. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 2/2/1: In this case, the global minimum is 1. | zone1 | zone2 | zone3 | |  P P  |  P P  |   P   | - if MaxSkew is 1, incoming pod can only be scheduled to zone3 to become 2/2/2; scheduling it onto zone1(zone2) would make the ActualSkew(3-1) on zone1(zone2) violate MaxSkew(1). - if MaxSkew is 2, incoming pod can be scheduled onto any zone. When `whenUnsatisfiable=ScheduleAnyway`, it is used to give higher precedence to topologies that satisfy it. It''s a required field. Default value is 1 and 0 is not allowed.'
                              format: int32
                              type: integer
                            minDomains:
                              description: |-
                                MinDomains indicates a minimum number of eligible domains. When the number of eligible domains with matching topology keys is less than minDomains, Pod Topology Spread treats "global minimum" as 0, and then the calculation of Skew is performed. And when the number of eligible domains with matching topology keys equals or greater than minDomains, this value has no effect on scheduling. As a result, when the number of eligible domains is less than minDomains, scheduler won't schedule more than maxSkew Pods to those domains. If value is nil, the constraint behaves as if MinDomains is equal to 1. Valid values are integers greater than 0. When value is not nil, WhenUnsatisfiable must be DoNotSchedule.

                                For example, in a 3-zone cluster, MaxSkew is set to 2, MinDomains is set to 5 and pods with the same labelSelector spread as 2/2/2: | zone1 | zone2 | zone3 | |  P P  |  P P  |  P P  | The number of domains is less than 5(MinDomains), so "global minimum" is treated as 0. In this situation, new pod with the same labelSelector cannot be scheduled, because computed skew will be 3(3 - 0) if new Pod is scheduled to any of the three zones, it will violate MaxSkew.
                              format: int32
                              type: integer
                            nodeAffinityPolicy:
                              description: |-
                                NodeAffinityPolicy indicates how we will treat Pod's nodeAffinity/nodeSelector when calculating pod topology spread skew. Options are: - Honor: only nodes matching nodeAffinity/nodeSelector are included in the calculations. - Ignore: nodeAffinity/nodeSelector are ignored. All nodes are included in the calculations.

                                If this value is nil, the behavior is equivalent to the Honor policy.
                              type: string
                            nodeTaintsPolicy:
                              description: |-
                                NodeTaintsPolicy indicates how we will treat node taints when calculating pod topology spread skew. Options are: - Honor: nodes without taints, along with tainted nodes for which the incoming pod has a toleration, are included. - Ignore: node taints are ignored. All nodes are included.

                                If this value is nil, the behavior is equivalent to the Ignore policy.
                              type: string
                            topologyKey:
                              description: TopologyKey is the key of node labels. Nodes that have a label with this key and identical values are considered to be in the same topology. We consider each <key, value> as a "bucket", and try to put balanced number of pods into each bucket. We define a domain as a particular instance of a topology. Also, we define an eligible domain as a domain whose nodes meet the requirements of nodeAffinityPolicy and nodeTaintsPolicy. e.g. If TopologyKey is "kubernetes.io/hostname", each Node is a domain of that topology. And, if TopologyKey is "topology.kubernetes.io/zone", each zone is a domain of that topology. It's a required field.
                              type: string
                            whenUnsatisfiable:
                              description: |-
                                WhenUnsatisfiable indicates how to deal with a pod if it doesn't satisfy the spread constraint. - DoNotSchedule (default) tells the scheduler not to schedule it. - ScheduleAnyway tells the scheduler to schedule the pod in any location,
                                  but giving higher precedence to topologies that would help reduce the
                                  skew.
                                A constraint is considered "Unsatisfiable" for an incoming pod if and only if every possible node assignment for that pod would violate "MaxSkew" on some topology. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 3/1/1: | zone1 | zone2 | zone3 | | P P P |   P   |   P   | If WhenUnsatisfiable is set to DoNotSchedule, incoming pod can only be scheduled to zone2(zone3) to become 3/2/1(3/1/2) as ActualSkew(2-1) on zone2(zone3) satisfies MaxSkew(1). In other words, the cluster can still be imbalanced, but scheduler won't make it *more* imbalanced. It's a required field.
                              type: string
                          required:
                          - maxSkew
                          - topologyKey
                          - whenUnsatisfiable
                          type: object
                        nullable: true
                        type: array
                    type: object
                  storage:
                    default:
                      size: 1Gi
                    description: The volume for the policy and the issued certificates.
                    properties:
                      className:
                        description: Its storage class; unset, the cluster's default. It can be changed only until there is a volume.
                        maxLength: 253
                        nullable: true
                        type: string
                      size:
                        description: Its size, such as 500Gi. It may grow, if the storage class allows that. A volume can never shrink.
                        maxLength: 14
                        pattern: ^[0-9]{1,6}(\.[0-9]{1,3})? ?([KMGT]i|[kMGT])B?$
                        type: string
                        x-kubernetes-validations:
                        - message: must be at least 32Mi
                          rule: '!quantity(self.replace('' '', '''').replace(''B'', '''')).isLessThan(quantity(''32Mi''))'
                    required:
                    - size
                    type: object
                type: object
              paused:
                default: false
                description: While true the operator reports status and changes nothing.
                type: boolean
              podSecurityContext:
                description: |-
                  Takes the place of the user, group and fsGroup 65532 in every pod. On OpenShift write {}, so that the
                  cluster assigns them.
                nullable: true
                properties:
                  appArmorProfile:
                    properties:
                      localhostProfile:
                        type: string
                      type:
                        type: string
                    required:
                    - type
                    type: object
                  fsGroup:
                    format: int64
                    type: integer
                  fsGroupChangePolicy:
                    type: string
                  runAsGroup:
                    format: int64
                    type: integer
                  runAsNonRoot:
                    type: boolean
                  runAsUser:
                    format: int64
                    type: integer
                  seLinuxChangePolicy:
                    type: string
                  seLinuxOptions:
                    properties:
                      level:
                        type: string
                      role:
                        type: string
                      type:
                        type: string
                      user:
                        type: string
                    type: object
                  seccompProfile:
                    properties:
                      localhostProfile:
                        type: string
                      type:
                        type: string
                    required:
                    - type
                    type: object
                  supplementalGroups:
                    items:
                      format: int64
                      type: integer
                    type: array
                  supplementalGroupsPolicy:
                    type: string
                  sysctls:
                    items:
                      properties:
                        name:
                          type: string
                        value:
                          type: string
                      required:
                      - name
                      - value
                      type: object
                    type: array
                  windowsOptions:
                    properties:
                      gmsaCredentialSpec:
                        type: string
                      gmsaCredentialSpecName:
                        type: string
                      hostProcess:
                        type: boolean
                      runAsUserName:
                        type: string
                    type: object
                type: object
              policy:
                description: Rules for the whole federation. First site only.
                nullable: true
                properties:
                  announce:
                    description: Prefixes whose files every site also serves, and registers at its uplinks, under their own names.
                    items:
                      pattern: ^(/[-A-Za-z0-9._~%=+@]+)+$
                      type: string
                    maxItems: 64
                    type: array
                  corsOrigins:
                    description: Web sites whose pages may read files over HTTP, such as https://igv.org, or * for all. Unset, none may.
                    items:
                      maxLength: 270
                      pattern: ^([*]|https?://[-a-z0-9._:\[\]]+)$
                      type: string
                    maxItems: 64
                    type: array
                  expireUnusedAfter:
                    description: Deletes files that nobody has read for this long, at least eight heartbeats. Unset, nothing expires.
                    maxLength: 20
                    nullable: true
                    pattern: ^[1-9][0-9]{0,5}[smhd]( ?[0-9]{1,2}[smh]){0,3}$
                    type: string
                  heartbeat:
                    description: Time between heartbeats; a node that misses three is down. At most 1h. Unset, it is 30s.
                    maxLength: 20
                    nullable: true
                    pattern: ^[1-9][0-9]{0,5}[smhd]( ?[0-9]{1,2}[smh]){0,3}$
                    type: string
                    x-kubernetes-validations:
                    - message: must be at most 1h
                      rule: '!self.contains(''d'') && duration(self.replace('' '', '''')) <= duration(''1h'')'
                  httpOff:
                    description: Makes every node refuse files, queries and the dashboard over HTTP.
                    nullable: true
                    type: boolean
                  keepVersions:
                    description: Versions of a name that are kept; inserting one more deletes the oldest. Unset, all are kept.
                    format: int32
                    maximum: 4096.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  minCopies:
                    description: |-
                      Copies that must be on disk before an insert succeeds, and that upgrades keep readable.
                      Unset, it is 2, or `copies` if that is lower.
                    format: int32
                    maximum: 9.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  openNamespaces:
                    description: Prefixes under which anyone who reaches a face may publish and delete, as the Python client needs.
                    items:
                      pattern: ^/$|^(/[-A-Za-z0-9._~%=+@]+)+$
                      type: string
                    maxItems: 64
                    type: array
                  pins:
                    description: Files and prefixes that never expire.
                    items:
                      pattern: ^/$|^(/[-A-Za-z0-9._~%=+@]+)+$
                      type: string
                    maxItems: 256
                    type: array
                  queriesOff:
                    description: 'Queries that nodes refuse: any of files, nodes, prefix and file.'
                    items:
                      pattern: ^(files|nodes|prefix|file)$
                      type: string
                    maxItems: 4
                    type: array
                  quotas:
                    additionalProperties:
                      pattern: ^[0-9]{1,6}(\.[0-9]{1,3})? ?([KMGT]i|[kMGT])B?$
                      type: string
                    description: 'The most that may be stored under each of these prefixes, such as `/axolotl: 10Ti`.'
                    type: object
                  repairGrace:
                    description: |-
                      How long a node may be silent before its files are copied elsewhere. At most 30d.
                      Unset, it is 5m, so that a restart moves no data.
                    maxLength: 20
                    nullable: true
                    pattern: ^[1-9][0-9]{0,5}[smhd]( ?[0-9]{1,2}[smh]){0,3}$
                    type: string
                    x-kubernetes-validations:
                    - message: must be at most 30d
                      rule: 'self.contains(''d'') ? int(self.split(''d'')[0]) <= 30 : duration(self.replace('' '', '''')) <= duration(''720h'')'
                  trashFor:
                    description: |-
                      How long a deleted or pruned version can be brought back by hydra undelete. At most 3650d. Unset, a delete
                      is final at once.
                    maxLength: 20
                    nullable: true
                    pattern: ^[1-9][0-9]{0,5}[smhd]( ?[0-9]{1,2}[smh]){0,3}$
                    type: string
                    x-kubernetes-validations:
                    - message: must be at most 3650d
                      rule: 'self.contains(''d'') ? int(self.split(''d'')[0]) <= 3650 : duration(self.replace('' '', '''')) <= duration(''87600h'')'
                type: object
                x-kubernetes-validations:
                - fieldPath: .expireUnusedAfter
                  message: must be at least eight heartbeats
                  rule: '!has(self.expireUnusedAfter) || self.expireUnusedAfter.contains(''d'') || duration(self.expireUnusedAfter.replace('' '', '''')).getSeconds() >= 8 * (has(self.heartbeat) ? duration(self.heartbeat.replace('' '', '''')).getSeconds() : 30)'
              pools:
                description: Groups of identical nodes, one StatefulSet each. A pool that is removed is drained first.
                items:
                  description: A group of identical nodes.
                  properties:
                    favor:
                      default: {}
                      description: How willing these nodes are to take copies.
                      properties:
                        networkCost:
                          description: 'What reaching these nodes costs: 100 halves their share of copies. Unset, it is 0.'
                          format: int32
                          minimum: 0.0
                          nullable: true
                          type: integer
                        prefer:
                          description: Name prefixes that these nodes would rather hold.
                          items:
                            pattern: ^/$|^(/[-A-Za-z0-9._~%=+@]+)+$
                            type: string
                          maxItems: 16
                          type: array
                        refuse:
                          description: Name prefixes that these nodes never hold.
                          items:
                            pattern: ^/$|^(/[-A-Za-z0-9._~%=+@]+)+$
                            type: string
                          maxItems: 16
                          type: array
                        reserve:
                          description: |-
                            Space that a node leaves free. Unset, it is 1Gi or a twentieth of the volume, whichever is less, or 17% of
                            the disk when the volume is a folder on a larger one.
                          maxLength: 14
                          nullable: true
                          pattern: ^[0-9]{1,6}(\.[0-9]{1,3})? ?([KMGT]i|[kMGT])B?$
                          type: string
                        weight:
                          description: A node of weight 2 takes about twice the copies of one of weight 1. Unset, it is 1.
                          format: double
                          maximum: 1000.0
                          minimum: 0.0
                          nullable: true
                          type: number
                          x-kubernetes-validations:
                          - message: must be 0 or at least 0.01
                            rule: self == 0.0 || self >= 0.01
                      type: object
                    name:
                      description: Part of each pod's name. Renaming a pool drains the old one into a new one.
                      maxLength: 20
                      pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                      type: string
                      x-kubernetes-validations:
                      - message: is reserved for the NOC
                        rule: self != 'noc'
                    nodes:
                      description: How many nodes. When lowered, the highest-numbered nodes are drained first.
                      format: int32
                      maximum: 250.0
                      minimum: 0.0
                      type: integer
                    podAnnotations:
                      additionalProperties:
                        type: string
                      description: More annotations for the pods.
                      type: object
                    podLabels:
                      additionalProperties:
                        type: string
                      description: More labels for the pods.
                      type: object
                    resources:
                      description: The node container's resources. Unset, it asks for 100m of CPU and 256Mi of memory.
                      nullable: true
                      properties:
                        claims:
                          description: |-
                            Claims lists the names of resources, defined in spec.resourceClaims, that are used by this container.

                            This is an alpha field and requires enabling the DynamicResourceAllocation feature gate.

                            This field is immutable. It can only be set for containers.
                          items:
                            description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                            properties:
                              name:
                                description: Name must match the name of one entry in pod.spec.resourceClaims of the Pod where this field is used. It makes that resource available inside a container.
                                type: string
                              request:
                                description: Request is the name chosen for a request in the referenced claim. If empty, everything from the claim is made available, otherwise only the result of this request.
                                type: string
                            required:
                            - name
                            type: object
                          type: array
                        limits:
                          additionalProperties:
                            description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                            x-kubernetes-int-or-string: true
                          description: 'Limits describes the maximum amount of compute resources allowed. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                          type: object
                        requests:
                          additionalProperties:
                            description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                            x-kubernetes-int-or-string: true
                          description: 'Requests describes the minimum amount of compute resources required. If Requests is omitted for a container, it defaults to Limits if that is explicitly specified, otherwise to an implementation-defined value. Requests cannot exceed Limits. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                          type: object
                      type: object
                    scheduling:
                      default: {}
                      description: Where the pods run.
                      properties:
                        affinity:
                          description: Affinity and anti-affinity, as in a pod.
                          nullable: true
                          properties:
                            nodeAffinity:
                              properties:
                                preferredDuringSchedulingIgnoredDuringExecution:
                                  items:
                                    properties:
                                      preference:
                                        properties:
                                          matchExpressions:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                operator:
                                                  type: string
                                                values:
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                          matchFields:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                operator:
                                                  type: string
                                                values:
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                        type: object
                                      weight:
                                        format: int32
                                        type: integer
                                    required:
                                    - preference
                                    - weight
                                    type: object
                                  type: array
                                requiredDuringSchedulingIgnoredDuringExecution:
                                  properties:
                                    nodeSelectorTerms:
                                      items:
                                        properties:
                                          matchExpressions:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                operator:
                                                  type: string
                                                values:
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                          matchFields:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                operator:
                                                  type: string
                                                values:
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                        type: object
                                      type: array
                                  required:
                                  - nodeSelectorTerms
                                  type: object
                              type: object
                            podAffinity:
                              properties:
                                preferredDuringSchedulingIgnoredDuringExecution:
                                  items:
                                    properties:
                                      podAffinityTerm:
                                        properties:
                                          labelSelector:
                                            properties:
                                              matchExpressions:
                                                items:
                                                  properties:
                                                    key:
                                                      type: string
                                                    operator:
                                                      type: string
                                                    values:
                                                      items:
                                                        type: string
                                                      type: array
                                                  required:
                                                  - key
                                                  - operator
                                                  type: object
                                                type: array
                                              matchLabels:
                                                additionalProperties:
                                                  type: string
                                                type: object
                                            type: object
                                          matchLabelKeys:
                                            items:
                                              type: string
                                            type: array
                                          mismatchLabelKeys:
                                            items:
                                              type: string
                                            type: array
                                          namespaceSelector:
                                            properties:
                                              matchExpressions:
                                                items:
                                                  properties:
                                                    key:
                                                      type: string
                                                    operator:
                                                      type: string
                                                    values:
                                                      items:
                                                        type: string
                                                      type: array
                                                  required:
                                                  - key
                                                  - operator
                                                  type: object
                                                type: array
                                              matchLabels:
                                                additionalProperties:
                                                  type: string
                                                type: object
                                            type: object
                                          namespaces:
                                            items:
                                              type: string
                                            type: array
                                          topologyKey:
                                            type: string
                                        required:
                                        - topologyKey
                                        type: object
                                      weight:
                                        format: int32
                                        type: integer
                                    required:
                                    - podAffinityTerm
                                    - weight
                                    type: object
                                  type: array
                                requiredDuringSchedulingIgnoredDuringExecution:
                                  items:
                                    properties:
                                      labelSelector:
                                        properties:
                                          matchExpressions:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                operator:
                                                  type: string
                                                values:
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                          matchLabels:
                                            additionalProperties:
                                              type: string
                                            type: object
                                        type: object
                                      matchLabelKeys:
                                        items:
                                          type: string
                                        type: array
                                      mismatchLabelKeys:
                                        items:
                                          type: string
                                        type: array
                                      namespaceSelector:
                                        properties:
                                          matchExpressions:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                operator:
                                                  type: string
                                                values:
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                          matchLabels:
                                            additionalProperties:
                                              type: string
                                            type: object
                                        type: object
                                      namespaces:
                                        items:
                                          type: string
                                        type: array
                                      topologyKey:
                                        type: string
                                    required:
                                    - topologyKey
                                    type: object
                                  type: array
                              type: object
                            podAntiAffinity:
                              properties:
                                preferredDuringSchedulingIgnoredDuringExecution:
                                  items:
                                    properties:
                                      podAffinityTerm:
                                        properties:
                                          labelSelector:
                                            properties:
                                              matchExpressions:
                                                items:
                                                  properties:
                                                    key:
                                                      type: string
                                                    operator:
                                                      type: string
                                                    values:
                                                      items:
                                                        type: string
                                                      type: array
                                                  required:
                                                  - key
                                                  - operator
                                                  type: object
                                                type: array
                                              matchLabels:
                                                additionalProperties:
                                                  type: string
                                                type: object
                                            type: object
                                          matchLabelKeys:
                                            items:
                                              type: string
                                            type: array
                                          mismatchLabelKeys:
                                            items:
                                              type: string
                                            type: array
                                          namespaceSelector:
                                            properties:
                                              matchExpressions:
                                                items:
                                                  properties:
                                                    key:
                                                      type: string
                                                    operator:
                                                      type: string
                                                    values:
                                                      items:
                                                        type: string
                                                      type: array
                                                  required:
                                                  - key
                                                  - operator
                                                  type: object
                                                type: array
                                              matchLabels:
                                                additionalProperties:
                                                  type: string
                                                type: object
                                            type: object
                                          namespaces:
                                            items:
                                              type: string
                                            type: array
                                          topologyKey:
                                            type: string
                                        required:
                                        - topologyKey
                                        type: object
                                      weight:
                                        format: int32
                                        type: integer
                                    required:
                                    - podAffinityTerm
                                    - weight
                                    type: object
                                  type: array
                                requiredDuringSchedulingIgnoredDuringExecution:
                                  items:
                                    properties:
                                      labelSelector:
                                        properties:
                                          matchExpressions:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                operator:
                                                  type: string
                                                values:
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                          matchLabels:
                                            additionalProperties:
                                              type: string
                                            type: object
                                        type: object
                                      matchLabelKeys:
                                        items:
                                          type: string
                                        type: array
                                      mismatchLabelKeys:
                                        items:
                                          type: string
                                        type: array
                                      namespaceSelector:
                                        properties:
                                          matchExpressions:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                operator:
                                                  type: string
                                                values:
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                          matchLabels:
                                            additionalProperties:
                                              type: string
                                            type: object
                                        type: object
                                      namespaces:
                                        items:
                                          type: string
                                        type: array
                                      topologyKey:
                                        type: string
                                    required:
                                    - topologyKey
                                    type: object
                                  type: array
                              type: object
                          type: object
                        nodeSelector:
                          additionalProperties:
                            type: string
                          description: Labels that a host must have.
                          nullable: true
                          type: object
                        priorityClassName:
                          description: The pods' priority class.
                          nullable: true
                          type: string
                        tolerations:
                          description: Taints that the pods tolerate.
                          items:
                            description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                            properties:
                              effect:
                                description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                                type: string
                              key:
                                description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                                type: string
                              operator:
                                description: Operator represents a key's relationship to the value. Valid operators are Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category.
                                type: string
                              tolerationSeconds:
                                description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                                format: int64
                                type: integer
                              value:
                                description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                                type: string
                            type: object
                          nullable: true
                          type: array
                        topologySpreadConstraints:
                          description: Replaces the default, which spreads nodes over hosts and zones where it can.
                          items:
                            description: TopologySpreadConstraint specifies how to spread matching pods among the given topology.
                            properties:
                              labelSelector:
                                description: LabelSelector is used to find matching pods. Pods that match this label selector are counted to determine the number of pods in their corresponding topology domain.
                                properties:
                                  matchExpressions:
                                    description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                    items:
                                      description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                      properties:
                                        key:
                                          description: key is the label key that the selector applies to.
                                          type: string
                                        operator:
                                          description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                          type: string
                                        values:
                                          description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                          items:
                                            type: string
                                          type: array
                                      required:
                                      - key
                                      - operator
                                      type: object
                                    type: array
                                  matchLabels:
                                    additionalProperties:
                                      type: string
                                    description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                    type: object
                                type: object
                              matchLabelKeys:
                                description: |-
                                  MatchLabelKeys is a set of pod label keys to select the pods over which spreading will be calculated. The keys are used to lookup values from the incoming pod labels, those key-value labels are ANDed with labelSelector to select the group of existing pods over which spreading will be calculated for the incoming pod. The same key is forbidden to exist in both MatchLabelKeys and LabelSelector. MatchLabelKeys cannot be set when LabelSelector isn't set. Keys that don't exist in the incoming pod labels will be ignored. A null or empty list means only match against labelSelector.

                                  This is a beta field and requires the MatchLabelKeysInPodTopologySpread feature gate to be enabled (enabled by default).
                                items:
                                  type: string
                                type: array
                              maxSkew:
                                description: 'MaxSkew describes the degree to which pods may be unevenly distributed. When `whenUnsatisfiable=DoNotSchedule`, it is the maximum permitted difference between the number of matching pods in the target topology and the global minimum. The global minimum is the minimum number of matching pods in an eligible domain or zero if the number of eligible domains is less than MinDomains. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 2/2/1: In this case, the global minimum is 1. | zone1 | zone2 | zone3 | |  P P  |  P P  |   P   | - if MaxSkew is 1, incoming pod can only be scheduled to zone3 to become 2/2/2; scheduling it onto zone1(zone2) would make the ActualSkew(3-1) on zone1(zone2) violate MaxSkew(1). - if MaxSkew is 2, incoming pod can be scheduled onto any zone. When `whenUnsatisfiable=ScheduleAnyway`, it is used to give higher precedence to topologies that satisfy it. It''s a required field. Default value is 1 and 0 is not allowed.'
                                format: int32
                                type: integer
                              minDomains:
                                description: |-
                                  MinDomains indicates a minimum number of eligible domains. When the number of eligible domains with matching topology keys is less than minDomains, Pod Topology Spread treats "global minimum" as 0, and then the calculation of Skew is performed. And when the number of eligible domains with matching topology keys equals or greater than minDomains, this value has no effect on scheduling. As a result, when the number of eligible domains is less than minDomains, scheduler won't schedule more than maxSkew Pods to those domains. If value is nil, the constraint behaves as if MinDomains is equal to 1. Valid values are integers greater than 0. When value is not nil, WhenUnsatisfiable must be DoNotSchedule.

                                  For example, in a 3-zone cluster, MaxSkew is set to 2, MinDomains is set to 5 and pods with the same labelSelector spread as 2/2/2: | zone1 | zone2 | zone3 | |  P P  |  P P  |  P P  | The number of domains is less than 5(MinDomains), so "global minimum" is treated as 0. In this situation, new pod with the same labelSelector cannot be scheduled, because computed skew will be 3(3 - 0) if new Pod is scheduled to any of the three zones, it will violate MaxSkew.
                                format: int32
                                type: integer
                              nodeAffinityPolicy:
                                description: |-
                                  NodeAffinityPolicy indicates how we will treat Pod's nodeAffinity/nodeSelector when calculating pod topology spread skew. Options are: - Honor: only nodes matching nodeAffinity/nodeSelector are included in the calculations. - Ignore: nodeAffinity/nodeSelector are ignored. All nodes are included in the calculations.

                                  If this value is nil, the behavior is equivalent to the Honor policy.
                                type: string
                              nodeTaintsPolicy:
                                description: |-
                                  NodeTaintsPolicy indicates how we will treat node taints when calculating pod topology spread skew. Options are: - Honor: nodes without taints, along with tainted nodes for which the incoming pod has a toleration, are included. - Ignore: node taints are ignored. All nodes are included.

                                  If this value is nil, the behavior is equivalent to the Ignore policy.
                                type: string
                              topologyKey:
                                description: TopologyKey is the key of node labels. Nodes that have a label with this key and identical values are considered to be in the same topology. We consider each <key, value> as a "bucket", and try to put balanced number of pods into each bucket. We define a domain as a particular instance of a topology. Also, we define an eligible domain as a domain whose nodes meet the requirements of nodeAffinityPolicy and nodeTaintsPolicy. e.g. If TopologyKey is "kubernetes.io/hostname", each Node is a domain of that topology. And, if TopologyKey is "topology.kubernetes.io/zone", each zone is a domain of that topology. It's a required field.
                                type: string
                              whenUnsatisfiable:
                                description: |-
                                  WhenUnsatisfiable indicates how to deal with a pod if it doesn't satisfy the spread constraint. - DoNotSchedule (default) tells the scheduler not to schedule it. - ScheduleAnyway tells the scheduler to schedule the pod in any location,
                                    but giving higher precedence to topologies that would help reduce the
                                    skew.
                                  A constraint is considered "Unsatisfiable" for an incoming pod if and only if every possible node assignment for that pod would violate "MaxSkew" on some topology. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 3/1/1: | zone1 | zone2 | zone3 | | P P P |   P   |   P   | If WhenUnsatisfiable is set to DoNotSchedule, incoming pod can only be scheduled to zone2(zone3) to become 3/2/1(3/1/2) as ActualSkew(2-1) on zone2(zone3) satisfies MaxSkew(1). In other words, the cluster can still be imbalanced, but scheduler won't make it *more* imbalanced. It's a required field.
                                type: string
                            required:
                            - maxSkew
                            - topologyKey
                            - whenUnsatisfiable
                            type: object
                          nullable: true
                          type: array
                      type: object
                    storage:
                      description: Each node's volume.
                      properties:
                        className:
                          description: Its storage class; unset, the cluster's default. It can be changed only until there is a volume.
                          maxLength: 253
                          nullable: true
                          type: string
                        size:
                          description: Its size, such as 500Gi. It may grow, if the storage class allows that. A volume can never shrink.
                          maxLength: 14
                          pattern: ^[0-9]{1,6}(\.[0-9]{1,3})? ?([KMGT]i|[kMGT])B?$
                          type: string
                          x-kubernetes-validations:
                          - message: must be at least 32Mi
                            rule: '!quantity(self.replace('' '', '''').replace(''B'', '''')).isLessThan(quantity(''32Mi''))'
                      required:
                      - size
                      type: object
                    zone:
                      description: |-
                        The zone that copies spread over. Unset, it is the pod's `topology.kubernetes.io/zone` label,
                        which Kubernetes 1.35 and later copy from the host.
                      maxLength: 63
                      nullable: true
                      pattern: ^[-A-Za-z0-9._]+$
                      type: string
                  required:
                  - name
                  - nodes
                  - storage
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .favor.reserve
                    message: must be less than storage.size
                    rule: '!has(self.favor.reserve) || quantity(self.favor.reserve.replace('' '', '''').replace(''B'', '''')).isLessThan(quantity(self.storage.size.replace('' '', '''').replace(''B'', '''')))'
                maxItems: 16
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              prefix:
                default: /hydra
                description: The NDN prefix of the whole federation. Immutable.
                maxLength: 90
                pattern: ^(/[-A-Za-z0-9._~%=+@]+)+$
                type: string
                x-kubernetes-validations:
                - message: 'is immutable: every key and file is named under it'
                  rule: self == oldSelf
              replaceAfter:
                default: 30m
                description: |-
                  How long a node may be down before its pod and volume are replaced, or Never. A volume is kept
                  while any file on it has fewer than `minCopies` live copies elsewhere.
                pattern: ^([1-9][0-9]{0,5}[smhd]( ?[0-9]{1,2}[smh]){0,3}|Never)$
                type: string
              serviceAccountName:
                description: The service account of every pod. No token is mounted.
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                type: string
              sidecar:
                default: {}
                description: The forwarder's container.
                properties:
                  image:
                    description: The NFD image. Unset, a new federation takes the operator's default and keeps it.
                    nullable: true
                    pattern: ^\S+$
                    type: string
                  resources:
                    description: Its resources. The cache is sized to the memory limit, which is 256Mi unless set, and at least 96Mi.
                    nullable: true
                    properties:
                      claims:
                        description: |-
                          Claims lists the names of resources, defined in spec.resourceClaims, that are used by this container.

                          This is an alpha field and requires enabling the DynamicResourceAllocation feature gate.

                          This field is immutable. It can only be set for containers.
                        items:
                          description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                          properties:
                            name:
                              description: Name must match the name of one entry in pod.spec.resourceClaims of the Pod where this field is used. It makes that resource available inside a container.
                              type: string
                            request:
                              description: Request is the name chosen for a request in the referenced claim. If empty, everything from the claim is made available, otherwise only the result of this request.
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: 'Limits describes the maximum amount of compute resources allowed. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                        type: object
                        x-kubernetes-validations:
                        - message: memory must be at least 96Mi
                          rule: '!(''memory'' in self) || !quantity(string(self[''memory''])).isLessThan(quantity(''96Mi''))'
                      requests:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: 'Requests describes the minimum amount of compute resources required. If Requests is omitted for a container, it defaults to Limits if that is explicitly specified, otherwise to an implementation-defined value. Requests cannot exceed Limits. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                        type: object
                    type: object
                type: object
              site:
                description: This campus, unique in the federation. Nodes are named `<pod>.<site>`. Immutable.
                maxLength: 40
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
                x-kubernetes-validations:
                - message: 'is immutable: every node''s certificate names it'
                  rule: self == oldSelf
              sites:
                description: Other campuses that may join. Each gets a Secret `<name>-invitation-<site>`. First site only.
                items:
                  description: A campus that may join.
                  properties:
                    name:
                      description: What that campus writes in its own `spec.site`.
                      maxLength: 40
                      pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 64
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              smtp:
                description: The mail server through which the NOC sends users their enrolment codes. First site only.
                nullable: true
                properties:
                  ca:
                    description: A Secret that holds a private certificate authority under the key `ca.crt`.
                    nullable: true
                    properties:
                      secretName:
                        description: The name of the Secret.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                    required:
                    - secretName
                    type: object
                  from:
                    description: The sender's address.
                    pattern: ^[-A-Za-z0-9.+_'=]+@[-A-Za-z0-9.]+$
                    type: string
                  helloName:
                    description: The name with which the NOC greets the server. Unset, it is the domain of the sender's address.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9]([-A-Za-z0-9.]*[A-Za-z0-9])?$
                    type: string
                  host:
                    description: The server's host name.
                    minLength: 1
                    type: string
                  password:
                    description: A Secret that holds the account's password under the key `password`.
                    nullable: true
                    properties:
                      secretName:
                        description: The name of the Secret.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                    required:
                    - secretName
                    type: object
                  port:
                    default: 587
                    description: The server's port.
                    format: int32
                    maximum: 65535.0
                    minimum: 1.0
                    type: integer
                  tls:
                    default: StartTls
                    description: StartTls upgrades a plain connection; Implicit speaks TLS from the start.
                    enum:
                    - StartTls
                    - Implicit
                    type: string
                  username:
                    description: The account to log in with.
                    nullable: true
                    type: string
                required:
                - from
                - host
                type: object
                x-kubernetes-validations:
                - fieldPath: .password
                  message: and username go together
                  rule: has(self.username) == has(self.password)
              upkeep:
                description: How hard this site's nodes repair and scrub.
                nullable: true
                properties:
                  repairRate:
                    description: The most that a node fetches in a second for repairs and drains. Unset, there is no limit.
                    maxLength: 14
                    nullable: true
                    pattern: ^[0-9]{1,6}(\.[0-9]{1,3})? ?([KMGT]i|[kMGT])B?$
                    type: string
                    x-kubernetes-validations:
                    - message: must be at least 64Ki
                      rule: '!quantity(self.replace('' '', '''').replace(''B'', '''')).isLessThan(quantity(''64Ki''))'
                  scrubEvery:
                    description: How often every copy is read and checked. Unset, it is 30d.
                    nullable: true
                    pattern: ^[1-9][0-9]{0,5}[smhd]( ?[0-9]{1,2}[smh]){0,3}$
                    type: string
                  scrubRate:
                    description: The most that a node reads in a second for that. Unset, it is 32Mi.
                    maxLength: 14
                    nullable: true
                    pattern: ^[0-9]{1,6}(\.[0-9]{1,3})? ?([KMGT]i|[kMGT])B?$
                    type: string
                    x-kubernetes-validations:
                    - message: must be at least 64Ki
                      rule: '!quantity(self.replace('' '', '''').replace(''B'', '''')).isLessThan(quantity(''64Ki''))'
                type: object
              uplinkIdentity:
                description: A Secret with the key that signs registrations at the uplinks, in place of each node's own.
                nullable: true
                properties:
                  secretName:
                    description: The name of the Secret.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                required:
                - secretName
                type: object
              uplinks:
                description: NDN routers to connect to, as `tcp://host:port`.
                items:
                  pattern: ^tcp[46]?://[-A-Za-z0-9.:\[\]]+:[0-9]{1,5}$
                  type: string
                maxItems: 16
                type: array
              users:
                description: Who may publish, and where. First site only.
                items:
                  description: A person who may publish.
                  properties:
                    admin:
                      default: false
                      description: Whether the user may run `hydra admin`.
                      type: boolean
                    email:
                      description: The address that the user proves to the NOC.
                      maxLength: 254
                      pattern: ^[-A-Za-z0-9.+_'=]+@[-A-Za-z0-9.]+$
                      type: string
                    namespaces:
                      default: []
                      description: Name prefixes under which the user may insert and delete.
                      items:
                        pattern: ^/$|^(/[-A-Za-z0-9._~%=+@]+)+$
                        type: string
                      maxItems: 64
                      type: array
                  required:
                  - email
                  type: object
                maxItems: 2000
                type: array
                x-kubernetes-list-map-keys:
                - email
                x-kubernetes-list-type: map
            required:
            - pools
            - site
            type: object
            x-kubernetes-validations:
            - fieldPath: .join
              message: cannot be added or removed later
              rule: has(self.join) == has(oldSelf.join)
            - fieldPath: .anchor
              message: 'is immutable: a trust anchor is never replaced'
              rule: has(self.anchor) == has(oldSelf.anchor)
            - fieldPath: .anchor
              message: belongs to the first site
              rule: '!has(self.join) || !has(self.anchor)'
            - fieldPath: .policy
              message: belongs to the first site
              rule: '!has(self.join) || !has(self.policy)'
            - fieldPath: .users
              message: belongs to the first site
              rule: '!has(self.join) || !has(self.users)'
            - fieldPath: .sites
              message: belongs to the first site
              rule: '!has(self.join) || !has(self.sites)'
            - fieldPath: .smtp
              message: belongs to the first site
              rule: '!has(self.join) || !has(self.smtp)'
            - fieldPath: .policy.minCopies
              message: cannot be more than spec.copies
              rule: self.?policy.?minCopies.orValue(1) <= self.copies
            - fieldPath: .sites
              message: cannot invite this site itself
              rule: '!has(self.sites) || self.sites.all(s, s.name != self.site)'
            - fieldPath: .sidecar.image
              message: 'is only for forwarder: NFD'
              rule: self.forwarder == 'NFD' || !has(self.sidecar.image)
            - fieldPath: .expose.udp
              message: 'needs forwarder: NFD, because the built-in forwarder does not listen on UDP'
              rule: self.forwarder == 'NFD' || !self.expose.?udp.orValue(false)
            - fieldPath: .uplinkIdentity
              message: needs uplinks
              rule: '!has(self.uplinkIdentity) || has(self.uplinks)'
          status:
            description: The state of a site as the operator last saw it.
            nullable: true
            properties:
              anchor:
                description: The fingerprint of the trust anchor. The operator refuses to go on with any other.
                nullable: true
                type: string
              conditions:
                description: Ready, Progressing, Blocked and Degraded, and UplinkRefused while it is true.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              endpoint:
                description: The shared face that clients connect to.
                nullable: true
                type: string
              extents:
                description: The extents of the large versions that are spread over the nodes. Absent if there are none.
                format: int64
                minimum: 0
                nullable: true
                type: integer
              extentsShort:
                description: Extents with fewer live copies than wanted, which shows how far a repair has come. Absent if there are none.
                format: int64
                minimum: 0
                nullable: true
                type: integer
              faces:
                description: 'Every face of the shared Service: the endpoint, then the direct face, UDP and WebSocket if they are on.'
                items:
                  type: string
                type: array
              features:
                description: Whether each feature is on, and which nodes do not support it yet.
                items:
                  description: The state of one feature.
                  properties:
                    enabled:
                      description: Whether the NOC has turned it on.
                      type: boolean
                    lacking:
                      description: The nodes that are not known to support it. The NOC turns it on only when there are none.
                      items:
                        type: string
                      type: array
                    name:
                      description: The feature.
                      type: string
                  required:
                  - name
                  - enabled
                  type: object
                type: array
              files:
                description: Files in the whole federation. Absent while no node answers.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
              filesShort:
                description: Files with fewer live copies than wanted. Absent while no node answers.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
              image:
                description: The Hydra image that the pods run or are moving to.
                nullable: true
                type: string
              nfdImage:
                description: The NFD image that the pods run or are moving to.
                nullable: true
                type: string
              nodes:
                description: How many nodes at this site are ready, and how many are wanted, such as 3/4.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the manifest that this status describes.
                format: int64
                nullable: true
                type: integer
              phase:
                description: One word that sums up the conditions, such as Running or Draining.
                nullable: true
                type: string
              pools:
                description: Each pool's nodes.
                items:
                  description: The nodes of one pool.
                  properties:
                    draining:
                      description: Nodes that are handing their files over.
                      format: int32
                      minimum: 0.0
                      type: integer
                    name:
                      description: The pool's name.
                      type: string
                    nodes:
                      description: Nodes that exist, those being drained included.
                      format: int32
                      minimum: 0.0
                      type: integer
                    ready:
                      description: Nodes that are ready.
                      format: int32
                      minimum: 0.0
                      type: integer
                    updated:
                      description: Nodes that run the current settings.
                      format: int32
                      minimum: 0.0
                      type: integer
                  required:
                  - draining
                  - name
                  - nodes
                  - ready
                  - updated
                  type: object
                type: array
              releases:
                description: The release of each node of the federation, at every site.
                items:
                  description: The release of one node.
                  properties:
                    node:
                      description: The node, as `<pod>.<site>`.
                      type: string
                    release:
                      description: Its release. Absent if no node here can tell.
                      nullable: true
                      type: string
                  required:
                  - node
                  type: object
                type: array
              trashFiles:
                description: Deleted versions in the whole federation that can still be brought back. Absent if there are none.
                format: int64
                minimum: 0
                nullable: true
                type: integer
              volumeBytes:
                additionalProperties:
                  format: int64
                  minimum: 0
                  type: integer
                description: |-
                  For each pool, and noc, the largest size that Kubernetes has accepted for a claim that has a volume. The
                  manifest's size can be lowered to that. At 0 there is no volume yet, so the class can be corrected too.
                type: object
            type: object
        required:
        - spec
        title: HydraFederation
        type: object
        x-kubernetes-validations:
        - message: metadata.name must be a letter and up to 29 letters, digits or dashes, as pods are named after it
          rule: self.metadata.name.matches('^[a-z][-a-z0-9]{0,29}$')
        - fieldPath: .spec.pools
          message: a volume cannot shrink; move to a new pool with smaller volumes
          rule: self.spec.pools.all(p, has(oldSelf.status) && has(oldSelf.status.volumeBytes) && p.name in oldSelf.status.volumeBytes && double(oldSelf.status.volumeBytes[p.name]) < quantity(p.storage.size.replace(' ', '').replace('B', '')).asApproximateFloat() + 1.0 || oldSelf.spec.pools.all(o, o.name != p.name || !quantity(p.storage.size.replace(' ', '').replace('B', '')).isLessThan(quantity(o.storage.size.replace(' ', '').replace('B', '')))))
        - fieldPath: .spec.pools
          message: a volume cannot change its storage class; move to a new pool
          rule: self.spec.pools.all(p, has(oldSelf.status) && has(oldSelf.status.volumeBytes) && p.name in oldSelf.status.volumeBytes && double(oldSelf.status.volumeBytes[p.name]) == 0.0 || oldSelf.spec.pools.all(o, o.name != p.name || has(p.storage.className) == has(o.storage.className) && (!has(p.storage.className) || p.storage.className == o.storage.className)))
        - fieldPath: .spec.noc.storage.size
          message: a volume cannot shrink; move to a new pool with smaller volumes
          rule: has(oldSelf.status) && has(oldSelf.status.volumeBytes) && 'noc' in oldSelf.status.volumeBytes && double(oldSelf.status.volumeBytes['noc']) < quantity(self.spec.noc.storage.size.replace(' ', '').replace('B', '')).asApproximateFloat() + 1.0 || !quantity(self.spec.noc.storage.size.replace(' ', '').replace('B', '')).isLessThan(quantity(oldSelf.spec.noc.storage.size.replace(' ', '').replace('B', '')))
        - fieldPath: .spec.noc.storage.className
          message: a volume cannot change its storage class; move to a new pool
          rule: has(oldSelf.status) && has(oldSelf.status.volumeBytes) && 'noc' in oldSelf.status.volumeBytes && double(oldSelf.status.volumeBytes['noc']) == 0.0 || has(self.spec.noc.storage.className) == has(oldSelf.spec.noc.storage.className) && (!has(self.spec.noc.storage.className) || self.spec.noc.storage.className == oldSelf.spec.noc.storage.className)
    served: true
    storage: true
    subresources:
      status: {}

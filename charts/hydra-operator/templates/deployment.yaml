apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "hydra.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "hydra.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "hydra.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "hydra.labels" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "hydra.name" . }}
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $field }}
      {{ $field }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "hydra.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [hydra-operator, run, "--listen=[::]:8080"]
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: RUST_LOG, value: {{ .Values.logLevel | quote }}}
            - {name: HYDRA_IMAGE, value: {{ include "hydra.image" . | quote }}}
            {{- with .Values.nfdImage }}
            - {name: HYDRA_NFD_IMAGE, value: {{ quote . }}}
            {{- end }}
            {{- with .Values.watchNamespace }}
            - {name: HYDRA_WATCH_NAMESPACE, value: {{ quote . }}}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{- include "hydra.resources" . | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "hydra.name" . }}-metrics
  namespace: {{ .Release.Namespace }}
  labels: {{- include "hydra.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- include "hydra.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 8080, targetPort: http}

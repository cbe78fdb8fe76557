{{- if not .Values.etcd.external.endpoints }}
{{- $name := include "cistern.etcd" . }}
{{- $domain := printf "%s.%s.svc" $name .Release.Namespace }}
{{- $peers := list }}
{{- range until (include "cistern.etcdMembers" . | int) }}
{{- $peers = append $peers (printf "%s-%d=http://%s-%d.%s:2380" $name . $name . $domain) }}
{{- end }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "cistern.labels" (list $ "etcd") | nindent 4 }}
spec:
  clusterIP: None
  # Members must find each other before any is ready.
  publishNotReadyAddresses: true
  selector: {{- include "cistern.selector" (list $ "etcd") | nindent 4 }}
  ports:
    - { name: client, port: 2379 }
    - { name: peer, port: 2380 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "cistern.labels" (list $ "etcd") | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ len $peers }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "cistern.selector" (list $ "etcd") | nindent 6 }}
  template:
    metadata:
      labels: {{- include "cistern.labels" (list $ "etcd") | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 5
      {{- include "cistern.pod" (list $ .Values.etcd "etcd") | nindent 6 }}
      containers:
        - name: etcd
          image: "{{ .Values.etcd.image.repository }}:{{ .Values.etcd.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [etcd]
          args:
            - --name=$(POD)
            - --data-dir=/data/etcd
            - --listen-client-urls=http://0.0.0.0:2379
            - --advertise-client-urls=http://$(POD).{{ $domain }}:2379
            {{- if .Values.highAvailability }}
            - --listen-peer-urls=http://0.0.0.0:2380
            - --initial-advertise-peer-urls=http://$(POD).{{ $domain }}:2380
            - --initial-cluster={{ join "," $peers }}
            {{- end }}
            - --auto-compaction-retention=10m
            # The passwords are long and random, so a slow hash would only slow down routers that reconnect.
            - --bcrypt-cost=4
            - --log-level=warn
          env:
            - { name: POD, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
          ports:
            - { name: client, containerPort: 2379 }
            - { name: peer, containerPort: 2380 }
          readinessProbe:
            httpGet: { path: /readyz, port: client }
            periodSeconds: 2
            timeoutSeconds: 2
          resources: {{- toYaml .Values.etcd.resources | nindent 12 }}
          {{- include "cistern.containerSecurity" . | nindent 10 }}
          volumeMounts:
            - { name: data, mountPath: /data }
      {{- if not .Values.highAvailability }}
      volumes:
        - { name: data, emptyDir: {} }
      {{- end }}
  {{- if .Values.highAvailability }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.etcd.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ .Values.etcd.storageSize }} }
---
{{ include "cistern.budget" (list $ $name "etcd") }}
  {{- end }}
{{- end }}

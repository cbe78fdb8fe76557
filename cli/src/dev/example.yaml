apiVersion: cistern.dev/v1alpha1
kind: Region
metadata: { name: local }
spec: {}
---
apiVersion: cistern.dev/v1alpha1
kind: FrontendCluster
metadata: { name: dev }
spec: { region: local }
---
apiVersion: cistern.dev/v1alpha1
kind: Pool
metadata: { name: main }
spec: { type: Wildcard, cluster: dev, nodes: 3, memory: 64Mi }
---
apiVersion: cistern.dev/v1alpha1
kind: Pool
metadata: { name: gutter }
spec: { type: Gutter, cluster: dev, nodes: 1, memory: 16Mi }

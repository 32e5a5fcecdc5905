# Agents may dial the coordinator and look up its name, and nothing else. Nobody may dial them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tagma-agents
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: tagma, app.kubernetes.io/component: agent }
  policyTypes: [Ingress, Egress]
  egress:
    - to:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: tagma, app.kubernetes.io/component: coordinator }
      ports: [{ port: 7070 }]
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]

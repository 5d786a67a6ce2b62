# docs/kubernetes.md takes you from an empty namespace to a running release.

image:
  # Where you pushed the images of deploy/Dockerfile. Required.
  repository: ""
  # Empty is the chart's appVersion. The media components add "-media" to it.
  tag: ""
  envoy: envoyproxy/envoy:distroless-v1.40.0
  pullPolicy: IfNotPresent
  pullSecrets: []

# Names of Secrets that you have made. A key is named as the setting is. They may all be one Secret.
secrets:
  # What `coinslot secrets` prints. Required.
  keys: ""
  # COINSLOT_DATABASE_URL_AUTH and so on, one for each service. Required.
  database: ""
  # COINSLOT_NATS_URL. Required.
  nats: ""
  # The keys of the object storage. Required.
  storage: ""
  # COINSLOT_GPU_API_KEY, and whichever of Stripe's, Apple's, Google's and SMTP's you use. Required.
  providers: ""
  # The keys of your catalog's backends and tasks. Each is named as its `key_env` is.
  backends: ""
  # The key file of Google Play's service account. It appears in /etc/coinslot/play, for
  # billing-ledger alone.
  play: ""
  # With tls.crt, tls.key and ca.crt, it turns on mutual TLS. The certificate is for the DNS name
  # "coinslot", as both server and client.
  tls: ""
  # Files that settings name, such as Apple's root certificates or the database's CA. They appear in
  # /etc/coinslot/files, for the migration too.
  files: ""

# With false, every service uses the one key COINSLOT_DATABASE_URL.
databaseRolePerService: true

# Any setting of docs/settings.md that is not a secret. Each goes to the components that read it.
settings: {}
#  COINSLOT_GPU_URL: https://you--jam.modal.run

# The standard OTEL_* variables, for every component.
otel: {}
#  OTEL_EXPORTER_OTLP_ENDPOINT: http://collector.observability:4317

# The text of your catalog: --set-file catalog=catalog.toml. Empty is the default one.
catalog: ""

# For every component, unless it says otherwise below.
defaults:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 192Mi}
    limits: {memory: 512Mi}
  autoscaling: {enabled: false, maxReplicas: 10, cpuPercent: 70}
  # How long calls under way get to finish when a pod stops.
  drainSeconds: 30
  # The size of /tmp, the one place where a pod can write.
  scratch: 64Mi
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []

components:
  gateway:
    # Envoy can't tell when it is idle, so a stopping pod waits this long in any case.
    drainSeconds: 75
    resources:
      limits: {memory: 1Gi}
  # The operator's pages, at /console. With `replicas: 0` there are none.
  console:
    resources:
      requests: {cpu: 20m, memory: 96Mi}
  auth: {}
  billing-ledger: {}
  entitlement: {}
  session-proxy:
    # Longer than a usual warm-up. One that is cut short is carried on by another replica.
    drainSeconds: 75
    resources:
      limits: {memory: 1Gi}
  notifier: {}
  media-worker:
    # It fetches each upload to probe it.
    scratch: 20Gi
    resources:
      limits: {memory: 2Gi}
  # The same service in its worker role, for a catalog with the editor or with tasks. A job that is
  # cut short goes back to the queue.
  media-jobs:
    scratch: 50Gi
    resources:
      requests: {cpu: "2", memory: 2Gi}
      limits: {memory: 8Gi}

service:
  type: ClusterIP
  port: 80
  annotations: {}

ingress:
  enabled: false
  className: ""
  host: ""
  # Empty leaves TLS to the controller's default certificate, or to a load balancer before it.
  tlsSecret: ""
  # These suit ingress-nginx. Any controller must outwait the longest route, a proxied call of an
  # hour, and buffer neither event streams nor uploads. The gateway sets each route's own limits.
  annotations:
    nginx.ingress.kubernetes.io/proxy-read-timeout: "3660"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "3660"
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-body-size: "0"

# Everything is denied but the call graph, DNS, what is listed here, and the servers that your
# settings, Secrets and catalog name. docs/kubernetes.md has the rules.
networkPolicy:
  enabled: true
  # Who may reach the gateway, as NetworkPolicy peers. Empty is anyone.
  clients: []
  # Your own services, which may call Coinslot's over gRPC.
  operators: []
  # Who may read metrics.
  scrapers:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
  # Egress rules. The chart adds the ports that are configured, except to a list that you have
  # emptied, or narrowed to your servers with `to`.
  database:
    - ports: [{port: 5432}]
  nats:
    - ports: [{port: 4222}]
  collector:
    - ports: [{port: 4317}, {port: 4318}]
  # The GPU, object storage, identity providers, stores and SMTP, for the components that use them.
  outside:
    - ports: [{port: 443}, {port: 465}, {port: 587}]
  # More for the notifier alone: webhook endpoints on a port that `outside` lacks.
  webhooks: []
  # For the components that call your catalog's backends and tasks, in place of their URLs' ports.
  backends: []

# These need the Prometheus operator.
monitoring:
  serviceMonitor: false
  prometheusRule: false
  # What your Prometheus selects them by.
  labels: {}

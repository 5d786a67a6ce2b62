# ./up adds this file for a catalog with neither the editor nor tasks, which has no jobs to run.
services:
  # Unlike a profile, this also stops a worker that an earlier catalog needed.
  media-jobs:
    deploy: {replicas: 0}
  # No target, so that no alert says that the worker is down.
  prometheus:
    volumes: ["/dev/null:/etc/prometheus/prometheus.worker.yaml:ro"]

apiVersion: v2
name: coinslot
description: The self-hosted backend for mobile apps that sell GPU time and media jobs for credits.
type: application
version: 0.1.0
appVersion: 0.1.0
# The first with the `sleep` hook, by which pods drain.
kubeVersion: ">=1.30.0-0"

"""The self-hosted backend for apps that sell GPU time and media jobs for credits."""

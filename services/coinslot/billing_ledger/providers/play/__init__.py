"""Google Play: purchases, subscriptions and refunds, always as its API reports them."""

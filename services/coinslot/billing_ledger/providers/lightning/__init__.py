"""Payment of invoices over the Lightning Network, through an LND node."""

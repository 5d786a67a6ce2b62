"""In-app purchases: StoreKit 2 transactions and App Store Server Notifications."""

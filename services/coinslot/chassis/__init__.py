"""What every service shares. It knows no product and no catalog."""

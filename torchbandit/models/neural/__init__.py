"""Networks, and fitting them to rewards."""

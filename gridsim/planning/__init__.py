"""The search for a plan: DE, HCDE, the exact method and experiments with them."""

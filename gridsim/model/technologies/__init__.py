"""The built-in technologies. They use the same hooks as a user's own."""

"""The search for a maximum. It sees only the interface in `likelihood`."""

"""Tables from files, saved fits and bundled data."""

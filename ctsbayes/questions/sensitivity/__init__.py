"""Which uncertainty matters."""

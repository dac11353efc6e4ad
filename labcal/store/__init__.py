"""The SQLite run store. All SQL lives here."""

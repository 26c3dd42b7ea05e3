"""Fetches a document once, verifies it once, keeps it on disk and shares it between registrations."""
